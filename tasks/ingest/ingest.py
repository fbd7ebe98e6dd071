"""Lays the history files over the stored history, and decides which cutoffs a run covers."""

import time
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import version

import pyarrow as pa

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.times import cutoff_of
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.progress import say, warn
from flowrec.tasks.run.context import Inputs
from flowrec.tasks.secrets import redact_record
from flowrec.tasks.store.arrays import structure_digest, write_structure
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.history import History, latest_snapshot, write_history
from flowrec.tasks.store.versions import new_id

_ahead: list[tuple[Config, tuple[float, Reading]]] = []


def ingest(config: Config, as_of: str | None = None, start: str | None = None, every: int = 1) -> Inputs:
    """For one run as of a time (by default the history's last), or with `start` for a range of them."""
    store, work = Store.of(config), f"work/{new_id()}"
    while True:  # again, if another run has stored its history meanwhile
        read_at, found = _taken(config)
        if found.problems:
            raise InputError("\n".join(found.problems))
        history = found.history
        assert history
        cutoffs = _cutoffs(config, history, as_of, start, every)
        warnings = staleness(config, history) if as_of is None else []
        if warnings and config.stale.fail:
            raise InputError(f"{warnings[0]}, and `stale.fail` is set")
        warnings += store.require_atomic()
        store.claim()
        if (number := write_history(store, history, found.snapshot, found.sources)) is not None:
            # `prune` spares the latest snapshot, so one that is still that once it is claimed is safe.
            store.write_json(f"{work}/needs.json", {"snapshot": number})
            if latest_snapshot(store) == number:
                break
    calendar = history.calendar
    say(f"History: {calendar.text(history.first)} to {calendar.text(history.last)}; {found.changes}")
    for note in found.omissions:
        say(f"  {note}")
    warnings += found.warnings
    for text in warnings:
        warn(text)
    settings, rules = _stage(store, work, found), {name: one.text for name, one in found.rules.items()}
    keys = {name: digest(options.model_dump(), rules.get(name)) for name, options in config.reconcilers.items()}
    place, sizes = (number, calendar, history.first, cutoffs), {one: found.size(one) for one in cutoffs}
    order = digest(config.network.groups, found.given and "\n".join(found.given.ids))[:8]
    return Inputs(config, store, work, *place, found.sources, settings, keys, warnings, read_at, sizes, order)


def read_ahead(config: Config) -> None:
    """Reads now, and writes nothing. The next `ingest` takes that over, or else meets the same fault itself."""
    with suppress(Exception):
        _ahead[:] = [(config, _taken(config))]


def _taken(config: Config) -> tuple[float, Reading]:
    """A server of our own is named in the config only once it is up."""
    if _ahead and _ahead[0][0].model_copy(update={"services": config.services}) == config:
        return _ahead.pop()[1]
    _ahead.clear()
    return time.time(), read_inputs(config, thorough=False)


def _stage(store: Store, work: str, found: Reading) -> str:
    edges = [[*edge, cost] for edge, cost in found.costs.items()]
    store.write_json(f"{work}/edges.json", edges)
    store.write_json(f"{work}/holidays.json", list(map(asdict, found.holidays)))
    if found.given:
        write_structure(store, f"{work}/given.parquet", found.given)
    for name, rules in found.rules.items():
        store.write_table(f"{work}/rules-{digest(name)}.parquet", pa.Table.from_pandas(rules.entries))
        if rules.options.bounds or rules.options.constraints:
            store.write_table(f"{work}/sums-{digest(name)}.parquet", pa.Table.from_pandas(rules.sums))
    record = redact_record(found.config.record())
    for key in (
        "name",
        "read",
        "store",
        "services",
        "schedule",
        "stale",
        "keep",
        "guard",
        "notify",
        "deliver",
        "queries",
    ):
        record.pop(key, None)
    del record["history"]["file"]
    entries = [one.text for one in found.rules.values()]
    own = [asdict(one) for one in found.holidays if not one.public], bool(found.holidays) and version("holidays")
    return digest(record, own, edges, entries, found.given and structure_digest(found.given))


def _cutoffs(config: Config, history: History, end: str | None, start: str | None, every: int) -> tuple[int, ...]:
    calendar, option = history.calendar, "--as-of" if start is None else "--end"
    last = history.last if end is None else cutoff_of(end, calendar, config.form(), option)
    if last < history.first:
        raise InputError(f"{option} {end} is before the history starts, at {calendar.text(history.first)}")
    if last > history.last:
        text = f"{option} {end} is after the history ends, at {calendar.text(history.last)}"
        if config.stale.fail and config.stale.after is not None and last - history.last > config.stale.after:
            raise InputError(f"{text}: it is stale, and `stale.fail` is set")
        warn(f"{text}, so the history is stale for it; forecasts start from there")
    if start is None:
        return (min(last, history.last),)
    first = cutoff_of(start, calendar, config.form(), "--start")
    if every < 1 or not history.first <= first <= min(last, history.last):
        span = f"{calendar.text(history.first)} to {calendar.text(history.last)}"
        raise InputError(f"--start must lie in the history ({span}) and not after --end, and --every must be 1 or more")
    return tuple(range(first, min(last, history.last) + 1, every))


def staleness(config: Config, history: History) -> list[str]:
    """A warning if more whole periods have passed since the history's last than `stale.after` allows."""
    calendar = history.calendar
    behind = calendar.behind(history.last)
    if behind <= (config.horizon if config.stale.after is None else config.stale.after):
        return []
    return [f"the history is stale: it ends at {calendar.text(history.last)}, {behind:,} periods ago"]
