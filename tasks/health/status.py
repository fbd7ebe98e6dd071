"""Gathers what `flowrec status` reports. It reads small records only."""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flowrec.calendar import Calendar
from flowrec.errors import FlowRecError, quote_some
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.progress import counted
from flowrec.tasks.store.deliveries import undelivered_reason
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import (
    FORECAST,
    ID_TIME_FORMAT,
    Manifest,
    Version,
    all_versions,
    ids_in_outbox,
    standing_version,
)

# An event file may wait for this many seconds, or for this many passes over the inbox if that is longer.
MAX_WAIT_SECONDS = 900
MAX_WAIT_PASSES = 3
# A forecast has drifted if its RMSE on the actuals exceeds all three of these.
DRIFT_OVER_BACKTEST = 1.5  # times the backtest's RMSE
DRIFT_OVER_WORST_WINDOW = 1.2  # times the RMSE of the backtest's worst window
NEGLIGIBLE_RMSE = 1e-6
MAX_KEY_LENGTH = 200
MAX_NAMES_QUOTED = 3
NO_EVENT_FILE = re.compile(r"/$|/\.|~$")  # matches a folder, a hidden file and an editor's backup


@dataclass(frozen=True)
class Problem:
    name: str
    message: str
    key: str = ""  # tells problems of one name apart, so that each is posted once


@dataclass
class Status:
    """The facts and the problems, which the checks in this module fill in."""

    facts: dict[str, Any] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)

    def add(self, name: str, message: str, key: str = "") -> None:
        self.problems.append(Problem(name, message, key))

    def record(self) -> dict[str, Any]:
        """Returns what `flowrec status --json` prints."""
        problems = [{"name": problem.name, "message": problem.message} for problem in self.problems]
        return {"healthy": not problems, "problems": problems, **self.facts}


def status(config: Config, with_size: bool = True) -> Status:
    """Runs every check. A store that cannot be read is a problem, not an error. Its size takes listing every file."""
    health = Status()
    versions: list[Version] = []
    try:
        store = Store.of(config)
        versions = all_versions(store)
        standing = standing_version(versions)
        _check_standing(health, config, store, standing)
        _check_events(health, config, store, versions)
        _check_outbox(health, config, store, versions)
        _check_deliveries(health, config, store, standing)
        if with_size:
            health.facts["store_bytes"] = sum(file.size for file in store.details("", deep=True).values())
    except FlowRecError as error:
        health.add("unreadable", str(error))
    _check_last_commands(health, config, versions)
    return health


def _check_standing(health: Status, config: Config, store: Store, version: Version | None) -> None:
    """Describes the standing version, and reports whatever is wrong with its forecast."""
    health.facts["version"] = None
    if version is None:
        health.add("unpublished", f"nothing is published in {store}")
        return
    manifest = version.manifest(store)
    run_manifest = version.run_manifest(store)
    health.facts["version"] = {
        "number": version.number,
        "kind": version.shown_kind,
        "as_of": version.as_of,
        "age_seconds": round(time.time() - manifest["created"]),
        "model": manifest["model"],
        "reconciler": manifest["reconciler"],
    }
    if not store.exists(version.file(FORECAST)):
        health.add("unreadable", f"{version.file(FORECAST)} is missing")
    _check_staleness(health, config, store, version)
    if version.degraded:
        failures = "; ".join(run_manifest["failures"])
        health.add("degraded", f"version {version.number} is degraded: {failures}", _fault_key(failures))
    for alarm in run_manifest.get("alarms", ()):
        health.add("implausible", alarm, _fault_key(alarm))
    _check_stranded(health, manifest["stranded"])
    _check_drift(health, run_manifest)


def _check_staleness(health: Status, config: Config, store: Store, version: Version) -> None:
    snapshot_files = [name for name in store.list("history") if name.endswith(".json")]
    calendar = Calendar(**store.read_json(snapshot_files[-1])["calendar"])
    age = calendar.periods_since(version.cutoff)
    health.facts["periods_behind"] = age
    max_age = config.horizon if config.stale.after is None else config.stale.after
    if age > max_age:
        health.add("stale", f"the forecast stands on history that ends at {version.as_of}, {age:,} periods ago")


def _check_stranded(health: Status, stranded_by_path: dict[str, list[float]]) -> None:
    total = sum(sum(amounts) for amounts in stranded_by_path.values())
    health.facts["stranded_flow"] = total
    if stranded_by_path:
        paths = sorted(stranded_by_path)
        health.add(
            "stranded", f"{total:,.6g} of flow is stranded, on {quote_some(paths, MAX_NAMES_QUOTED)}", ",".join(paths)
        )


def _check_drift(health: Status, run_manifest: Manifest) -> None:
    """Compares the earlier forecast that has the most actuals with its own backtest."""
    health.facts["accuracy"] = None
    scores = [score for score in run_manifest["live"] if score["metrics"]["rmse"] is not None]
    if not scores:
        return
    longest = max(scores, key=lambda score: score["steps"])
    as_of = longest["as_of"]
    live_rmse = longest["metrics"]["rmse"]
    backtest_rmse = longest.get("backtest_rmse")
    health.facts["accuracy"] = {
        "as_of": as_of,
        "steps": longest["steps"],
        "live_rmse": live_rmse,
        "backtest_rmse": backtest_rmse,
    }
    if backtest_rmse is None:
        return
    limit = max(DRIFT_OVER_BACKTEST * backtest_rmse, DRIFT_OVER_WORST_WINDOW * longest["worst_rmse"], NEGLIGIBLE_RMSE)
    if live_rmse > limit:
        comparison = f"an RMSE of {live_rmse:.4g}, against {backtest_rmse:.4g} in its backtest"
        health.add("drift", f"the forecast as of {as_of} had {comparison}")


def _check_events(health: Status, config: Config, store: Store, versions: list[Version]) -> None:
    waiting = {name: file for name, file in store.details("inbox").items() if not NO_EVENT_FILE.search(name)}
    max_wait = max(MAX_WAIT_SECONDS, MAX_WAIT_PASSES * config.schedule.update_every)
    late = [name for name, file in waiting.items() if time.time() - file.written_at > max_wait]
    if late:
        health.add(
            "waiting", f"{quote_some(late, MAX_NAMES_QUOTED)} has waited for more than {max_wait / 60:.0f} minutes"
        )
    rejected_count = _check_rejected(health, store, versions)
    health.facts["events"] = {"waiting_files": len(waiting), "rejected": rejected_count}


def _check_rejected(health: Status, store: Store, versions: list[Version]) -> int:
    """Reports the events that were set aside and have not been mended, and counts them. A repeat counts once."""
    reported: set[tuple[str, str]] = set()
    for name, file in store.details("rejected").items():
        if "/." in name or not name.endswith(".jsonl"):
            continue
        mended_ids = _ids_applied_since(versions, name, file.written_at)
        with suppress(ValueError, KeyError):  # someone is editing the file
            rows = [json.loads(line) for line in store.read(name).splitlines()]
            unmended = [row for row in rows if _event_id(row["event"]) not in mended_ids]
            new_rows = [row for row in unmended if (row["where"], row["event"]) not in reported]
            if new_rows:
                reported |= {(row["where"], row["event"]) for row in new_rows}
                first_reason = new_rows[0]["reason"]
                health.add("rejected", f"{counted(len(new_rows), 'event')} set aside in {name}: {first_reason}", name)
    return len(reported)


def _ids_applied_since(versions: list[Version], rejected_file: str, written_at: float) -> set[str]:
    """Returns the ids of the events that were applied after a file of rejected events was written.

    The version that rejected them, whose id is in the file's name, does not count.
    """
    earliest_id = time.strftime(ID_TIME_FORMAT, time.gmtime(written_at))
    later = [version for version in versions if version.id >= earliest_id and version.id not in rejected_file]
    return {event["id"] for version in later for event in version.events}


def _event_id(event_text: str) -> str | None:
    """Returns the id of a rejected event, if its text is good enough to have one."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        return str(json.loads(event_text)["id"])
    return None


def _check_outbox(health: Status, config: Config, store: Store, versions: list[Version]) -> None:
    waiting_ids = ids_in_outbox(store)
    unlogged_count = sum(version.id in waiting_ids for version in versions)
    health.facts["outbox"] = unlogged_count
    if unlogged_count and not _a_command_is_running(config):
        health.add("outbox", f"MLflow lacks {counted(unlogged_count, 'version')}")
    for name in store.list("damaged"):
        cause = store.read(name).decode(errors="replace")
        health.add("damaged", f"{name} could not be logged: {cause}", name)


def _check_deliveries(health: Status, config: Config, store: Store, version: Version | None) -> None:
    health.facts["deliveries"] = []
    if version is None:
        return
    for target in config.deliver:
        noted_error = undelivered_reason(store, target, version)
        delivered = noted_error is None
        health.facts["deliveries"].append({"to": str(target), "delivered": delivered})
        lack = f"{target} lacks version {version.number}"
        if noted_error:
            health.add("undelivered", f"{lack}: {noted_error}", str(target))
        elif not delivered and not _a_command_is_running(config):  # a running one may be about to deliver it
            health.add("undelivered", lack, str(target))


def _check_last_commands(health: Status, config: Config, versions: list[Version]) -> None:
    health.facts["last_runs"] = {}
    for kind in journal.KINDS:
        outcome = journal.last(config, kind)
        if outcome is None:
            continue
        health.facts["last_runs"][kind] = {
            "outcome": outcome.state,
            "message": outcome.message,
            "age_seconds": round(time.time() - outcome.at),
        }
        if outcome.state not in ("failed", "held"):
            continue
        if kind == "nightly" and any(version.kind == kind and version.read_at > outcome.at for version in versions):
            continue  # a later night has succeeded, on a machine with another journal
        ending = "failed" if outcome.state == "failed" else "was held back"
        key = kind + _fault_key(outcome.message)
        health.add(outcome.state, f"the last {kind} run {ending}: {outcome.message}", key)


def _fault_key(text: str) -> str:
    """Drops a message's digits, since the same fault on another night has other dates and counts."""
    return re.sub(r"\d+", "", text)[:MAX_KEY_LENGTH]


def _a_command_is_running(config: Config) -> bool:
    outcomes = (journal.last(config, kind) for kind in journal.KINDS)
    return any(outcome and outcome.state == "running" for outcome in outcomes)
