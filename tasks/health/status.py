"""What `flowrec status` reports. It reads small records only."""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flowrec.calendar import Calendar
from flowrec.errors import FlowRecError, some
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.progress import counted
from flowrec.tasks.store.deliveries import owed
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version, all_versions, current

PATIENCE = 900  # seconds that an event may wait, or three passes over the inbox if that is longer
DRIFT = 1.5  # times the backtest's RMSE; it must also be a fifth above that of the worst window


@dataclass(frozen=True)
class Problem:
    name: str
    message: str
    key: str = ""  # what makes it another problem of that name


@dataclass
class Status:
    facts: dict[str, Any] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)

    def add(self, name: str, message: str, key: str = "") -> None:
        self.problems.append(Problem(name, message, key))

    def record(self) -> dict[str, Any]:
        problems = [{"name": one.name, "message": one.message} for one in self.problems]
        return {"healthy": not problems, "problems": problems, **self.facts}


def status(config: Config, sized: bool = True) -> Status:
    found, versions = Status(), list[Version]()
    try:
        store = Store.of(config)
        versions = all_versions(store)
        _standing(found, config, store, versions)
        _events(found, config, store, versions)
        _outbox(found, config, store, versions)
        _deliveries(found, config, store, current(versions))
        if sized:
            found.facts["store_bytes"] = sum(size for size, _ in store.details("", deep=True).values())
    except FlowRecError as error:
        found.add("unreadable", str(error))
    _outcomes(found, config, versions)
    return found


def _kind_of(text: str) -> str:
    """The same fault on another night has other dates and counts."""
    return re.sub(r"\d+", "", text)[:200]


def _outcomes(found: Status, config: Config, versions: list[Version]) -> None:
    runs = found.facts["last_runs"] = {}
    for kind in journal.KINDS:
        if not (outcome := journal.last(config, kind)):
            continue
        runs[kind] = {
            "outcome": outcome.state,
            "message": outcome.message,
            "age_seconds": round(time.time() - outcome.at),
        }
        mended = any(one.kind == kind == "nightly" and one.read_at > outcome.at for one in versions)  # from elsewhere
        if outcome.state in ("failed", "held") and not mended:
            what = "failed" if outcome.state == "failed" else "was held back"
            found.add(outcome.state, f"the last {kind} run {what}: {outcome.message}", kind + _kind_of(outcome.message))


def _standing(found: Status, config: Config, store: Store, versions: list[Version]) -> None:
    found.facts["version"] = None
    if not (version := current(versions)):
        found.add("unpublished", f"nothing is published in {store}")
        return
    own, run = version.manifest(store), version.run_manifest(store)
    found.facts["version"] = {"number": version.number, "kind": version.label, "as_of": version.as_of}
    found.facts["version"] |= {
        "age_seconds": round(time.time() - own["created"]),
        "model": own["model"],
        "reconciler": own["reconciler"],
    }
    if not store.exists(version.file("forecast.parquet")):
        found.add("unreadable", f"{version.file('forecast.parquet')} is missing")
    snapshot = store.read_json([name for name in store.list("history") if name.endswith(".json")][-1])
    behind = found.facts["periods_behind"] = Calendar(**snapshot["calendar"]).behind(version.cutoff)
    if behind > (config.horizon if config.stale.after is None else config.stale.after):
        found.add("stale", f"the forecast stands on history that ends at {version.as_of}, {behind:,} periods ago")
    if version.degraded:
        text = "; ".join(run["failures"])
        found.add("degraded", f"version {version.number} is degraded: {text}", _kind_of(text))
    for text in run.get("alarms", ()):
        found.add("implausible", text, _kind_of(text))
    total = found.facts["stranded_flow"] = sum(sum(steps) for steps in own["stranded"].values())
    if own["stranded"]:
        paths = sorted(own["stranded"])
        found.add("stranded", f"{total:,.6g} of flow is stranded, on {some(paths, 3)}", ",".join(paths))
    _accuracy(found, run["live"])


def _accuracy(found: Status, scores: list[dict[str, Any]]) -> None:
    """Of the earlier forecast with the most actuals."""
    found.facts["accuracy"] = None
    if not (
        score := max(
            (one for one in scores if one["metrics"]["rmse"] is not None), key=lambda one: one["steps"], default=None
        )
    ):
        return
    live, expected = score["metrics"]["rmse"], score.get("backtest_rmse")
    found.facts["accuracy"] = {
        "as_of": score["as_of"],
        "steps": score["steps"],
        "live_rmse": live,
        "backtest_rmse": expected,
    }
    if expected is not None and live > max(DRIFT * expected, 1.2 * score["worst_rmse"], 1e-6):
        found.add(
            "drift",
            f"the forecast as of {score['as_of']} had an RMSE of {live:.4g}, against {expected:.4g} in its backtest",
        )


def _events(found: Status, config: Config, store: Store, versions: list[Version]) -> None:
    inbox = {name: at for name, (_, at) in store.details("inbox").items() if not re.search(r"/$|/\.|~$", name)}
    patience = max(PATIENCE, 3 * config.schedule.update_every)
    if late := [name for name, at in inbox.items() if time.time() - at > patience]:
        found.add("waiting", f"{some(late, 3)} has waited for more than {patience / 60:.0f} minutes")
    rejected = set()
    for name, (_, at) in store.details("rejected").items():
        if "/." in name or not name.endswith(".jsonl"):
            continue
        # An event counts as mended once a later version has applied its id.
        since = time.strftime("%Y%m%dT%H%M%S", time.gmtime(at))
        mended = {event["id"] for one in versions if one.id >= since and one.id not in name for event in one.events}
        with suppress(ValueError, KeyError):  # someone is editing it
            rows = [row for row in map(json.loads, store.read(name).splitlines()) if _id_of(row["event"]) not in mended]
            if new := [row for row in rows if (row["where"], row["event"]) not in rejected]:
                rejected |= {(row["where"], row["event"]) for row in new}
                found.add("rejected", f"{counted(len(new), 'event')} set aside in {name}: {new[0]['reason']}", name)
    found.facts["events"] = {"waiting_files": len(inbox), "rejected": len(rejected)}


def _id_of(event: str) -> str | None:
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        return str(json.loads(event)["id"])
    return None


def _outbox(found: Status, config: Config, store: Store, versions: list[Version]) -> None:
    waiting = set(store.list("outbox"))
    count = found.facts["outbox"] = sum(f"outbox/{version.id}" in waiting for version in versions)
    if count and not _running(config):
        found.add("outbox", f"MLflow lacks {counted(count, 'version')}")
    for name in store.list("damaged"):
        found.add("damaged", f"{name} could not be logged: {store.read(name).decode(errors='replace')}", name)


def _deliveries(found: Status, config: Config, store: Store, version: Version | None) -> None:
    found.facts["deliveries"] = []
    for target in config.deliver if version else ():
        assert version
        why = owed(store, target, version)
        found.facts["deliveries"].append({"to": str(target), "delivered": why is None})
        if why or (why is not None and not _running(config)):
            found.add("undelivered", f"{target} lacks version {version.number}{': ' * bool(why)}{why}", str(target))


def _running(config: Config) -> bool:
    return any((one := journal.last(config, kind)) and one.state == "running" for kind in journal.KINDS)
