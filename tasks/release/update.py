"""Applies delivered events to the published forecast, each exactly once, and publishes the result."""

import time
from dataclasses import asdict, replace

from flowrec.errors import InputError
from flowrec.readers.events import Line, read_events
from tasks.config.schema import Config
from tasks.events import inbox
from tasks.events.applying import Application, Receipt
from tasks.events.inbox import Delivery
from tasks.release.carrying import carried_intervals
from tasks.store.files import Store, digest, to_json
from tasks.store.forecasts import Forecasts, read_forecasts, read_state, write_forecasts, write_state
from tasks.store.versions import Version, all_versions, commit, current, ledger, new_id


def update(config: Config, file: str | None = None) -> Receipt:
    """From a file, or else from the inbox, which is cleared only after the version is published."""
    store = Store.of(config)
    deliveries = inbox.from_file(file) if file else inbox.waiting(store, config)
    receipt = None if deliveries else Receipt()
    while receipt is None:  # again, if another version was published meanwhile
        receipt = _attempt(store, config, deliveries)
    inbox.clear(store, deliveries)
    return receipt


def _attempt(store: Store, config: Config, deliveries: list[Delivery]) -> Receipt | None:
    versions, receipt = all_versions(store), Receipt()
    if not (parent := current(versions)):
        raise InputError(f"nothing is published in {store} yet, so there is no forecast to update; use `flowrec run`")
    done = {key for version in versions for key in version.deliveries}
    deliveries = [delivery for delivery in deliveries if delivery.key not in done]
    start, lines = read_forecasts(store, parent.run_file("forecast.parquet")), []
    for delivery in deliveries:
        try:
            lines += read_events(delivery.content, delivery.name, start.calendar, config.form(delivery.name))
        except InputError as error:
            lines.append(Line(delivery.name, delivery.content.decode(errors="backslashreplace"), None, str(error)))
    batch = Application(read_state(store, parent, config.update.tolerance), parent.cutoff, receipt)
    batch.known = {event["id"]: event for event in ledger(versions)}
    batch.apply(lines)

    aside = f"rejected/{digest([(one.name, one.content.hex()) for one in deliveries])[:16]}.jsonl"
    if receipt.rejected:
        rows = [{"where": line.where, "reason": line.problem, "event": line.text} for line in receipt.rejected]
        store.write(aside, b"".join(to_json(row) + b"\n" for row in rows))
        receipt.set_aside = f"{store}/{aside}"
    if not batch.events:
        return receipt
    keys = [delivery.key for delivery in deliveries if delivery.key]
    draft = replace(parent, id=new_id(), kind="update", parent=parent.number, events=batch.events, deliveries=keys)
    draft = replace(draft, history_end=None)
    try:
        _write(store, draft, parent, start, batch)
    except Exception:
        store.discard(draft.file(""))
        raise
    receipt.version = commit(store, draft, versions)
    if receipt.version is None:
        store.discard(draft.file(""))
        store.discard(aside)
    return receipt if receipt.version else None


def _write(store: Store, draft: Version, parent: Version, start: Forecasts, batch: Application) -> None:
    live, earlier = batch.live, parent.manifest(store)
    tables = {"forecast": live.values, "base": live.base} | carried_intervals(start, live)
    now = replace(start, ids=live.structure.ids, levels=live.structure.levels, tables=tables)
    write_forecasts(store, draft.file("forecast.parquet"), now)
    write_state(store, draft, live, earlier["updates"]["loss"])
    record = {key: earlier[key] for key in ("model", "reconciler", "updates")} | {
        "created": time.time(),
        "events": [*earlier["events"], *(event["id"] for event in batch.events)],
        "actions": [{"events": ids, **asdict(replace(result, stranded={}))} for ids, result in batch.updates],
        "rejected": len(batch.receipt.rejected),
        "stranded": live.stranded,
        "structure": str(live.structure),
        "intervals": earlier["intervals"] and "stale",
    }
    store.write_json(draft.file("manifest.json"), record)
