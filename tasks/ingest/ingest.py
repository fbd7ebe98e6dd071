"""The step `ingest`: lays the history files over the stored history, and decides which cutoffs a command covers."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass

import pyarrow as pa

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest import holidays
from flowrec.tasks.ingest.formats.times import cutoff_of
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.prepare.tiling import tile_key
from flowrec.tasks.progress import say, warn
from flowrec.tasks.run.code import code_digest
from flowrec.tasks.run.context import CLAIM, EDGES, GIVEN_STRUCTURE, HOLIDAYS, Inputs, rules_file, sums_file
from flowrec.tasks.secrets import redact_record
from flowrec.tasks.store.arrays import structure_digest, write_structure
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.history import History, latest_snapshot, write_history
from flowrec.tasks.store.versions import new_id

# These keys of the config have no bearing on a forecast, or only through what is read with them.
NEUTRAL_KEYS = {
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
}


@dataclass(frozen=True)
class _TimedReading:
    config: Config  # As it was given. The reading's own differs, since it also knows where the queries' results lay.
    reading: Reading
    began: float


_read_in_advance: list[_TimedReading] = []  # This holds one at most.


def ingest(config: Config, as_of: str | None = None, start: str | None = None, every: int = 1) -> Inputs:
    """Reads and checks all inputs, and only then stores them.

    Args:
        as_of: the last time that the command may see; by default the history's last.
        start: for a backfill, its first as-of. It then covers every `every`-th period up to `as_of`.
    """
    store = Store.of(config)
    work = f"work/{new_id()}"
    snapshot = None
    while snapshot is None:  # It goes round again if another run has stored its history meanwhile.
        timed = _read(config)
        reading = timed.reading
        if reading.problems:
            raise InputError("\n".join(reading.problems))
        history = reading.history
        assert history
        cutoffs = _cutoffs(config, history, as_of, start, every)
        warnings = staleness(config, history) if as_of is None else []
        if warnings and config.stale.fail:
            raise InputError(f"{warnings[0]}, and `stale.fail` is set")
        warnings += store.require_atomic()
        snapshot = _store_history(store, work, history, reading)

    assert history
    calendar = history.calendar
    say(f"History: {calendar.text(history.first)} to {calendar.text(history.last)}; {reading.changes}")
    for note in reading.omissions:
        say(f"  {note}")
    warnings += reading.warnings
    for text in warnings:
        warn(text)

    _write_for_workers(store, work, reading)
    return Inputs(
        config=config,
        store=store,
        work_folder=work,
        snapshot=snapshot,
        calendar=calendar,
        first=history.first,
        cutoffs=cutoffs,
        bottom_counts={cutoff: reading.bottom_series_count(cutoff) for cutoff in cutoffs},
        sources=reading.sources,
        settings_key=_settings_key(reading),
        reconciler_keys=_reconciler_keys(reading),
        tile_key=tile_key(config, reading.given_structure),
        warnings=warnings,
        read_at=timed.began,
    )


def read_ahead(config: Config) -> None:
    """Reads the inputs now, while something else starts up, and writes nothing.

    The next `ingest` takes the result over. If reading fails, that `ingest` meets the same fault and reports it.
    """
    with suppress(Exception):
        timed = _read(config)
        _read_in_advance[:] = [timed]


def _read(config: Config) -> _TimedReading:
    """Takes over what was read ahead for this config, or else reads."""
    if _read_in_advance:
        timed = _read_in_advance.pop()
        # A server of our own is named in the config only once it is up, so `services` may differ.
        if timed.config.model_copy(update={"services": config.services}) == config:
            return timed
    began = time.time()
    return _TimedReading(config, read_inputs(config, thorough=False), began)


def _store_history(store: Store, work: str, history: History, reading: Reading) -> int | None:
    """Stores and claims the history. Returns its snapshot's number, or None if another run has stored a newer one."""
    store.mark_format()
    snapshot = write_history(store, history, reading.snapshot, reading.sources)
    if snapshot is None:
        return None
    # `prune` spares the latest snapshot. So one that is still the latest once it is claimed cannot have been removed.
    store.write_json(f"{work}/{CLAIM}", {"snapshot": snapshot})
    return snapshot if latest_snapshot(store) == snapshot else None


def _write_for_workers(store: Store, work: str, reading: Reading) -> None:
    """Copies the inputs other than the history into the work folder, where `Inputs` reads them."""
    store.write_json(f"{work}/{EDGES}", _edge_rows(reading))
    store.write_json(f"{work}/{HOLIDAYS}", [asdict(holiday) for holiday in reading.holidays])
    if reading.given_structure:
        write_structure(store, f"{work}/{GIVEN_STRUCTURE}", reading.given_structure)
    for reconciler, rules in reading.rules.items():
        store.write_table(f"{work}/{rules_file(reconciler)}", pa.Table.from_pandas(rules.entries))
        if rules.options.bounds or rules.options.constraints:
            store.write_table(f"{work}/{sums_file(reconciler)}", pa.Table.from_pandas(rules.sums))


def _edge_rows(reading: Reading) -> list[tuple[str, str, float]]:
    return [(source, target, cost) for (source, target), cost in reading.costs.items()]


def _settings_key(reading: Reading) -> str:
    """Returns a digest of all that shapes a forecast, besides the history and the events."""
    record = redact_record(reading.config.record())
    settings = {key: value for key, value in record.items() if key not in NEUTRAL_KEYS}
    del settings["history"]["file"]
    reconciler_order = list(reading.config.reconcilers)  # It decides the favourite, and a digest sorts the keys.
    # A country's holidays grow with the history, so they count by the code and the library that list them.
    users_holidays = [asdict(holiday) for holiday in reading.holidays if not holiday.public]
    holidays_code = code_digest(holidays.__name__) if reading.holidays else None
    rules = [rules.text for rules in reading.rules.values()]
    structure = structure_digest(reading.given_structure) if reading.given_structure else None
    return digest(settings, reconciler_order, users_holidays, holidays_code, _edge_rows(reading), rules, structure)


def _reconciler_keys(reading: Reading) -> dict[str, str]:
    rules = {name: rules.text for name, rules in reading.rules.items()}
    return {name: digest(options.model_dump(), rules.get(name)) for name, options in reading.config.reconcilers.items()}


def _cutoffs(config: Config, history: History, end: str | None, start: str | None, every: int) -> tuple[int, ...]:
    """Lists the cutoffs of a night, which has no `start`, or of a backfill."""
    last = history.last
    if end is not None:
        last = _last_cutoff(config, history, end, flag="--as-of" if start is None else "--end")
    if start is None:
        return (last,)
    calendar = history.calendar
    first = cutoff_of(start, calendar, config.read_options(), "--start")
    if every < 1 or not history.first <= first <= last:
        span = f"{calendar.text(history.first)} to {calendar.text(history.last)}"
        raise InputError(f"--start must lie in the history ({span}) and not after --end, and --every must be 1 or more")
    return tuple(range(first, last + 1, every))


def _last_cutoff(config: Config, history: History, time_text: str, flag: str) -> int:
    """Returns the period of a time that the user gave, or the history's last if that time is later."""
    calendar = history.calendar
    cutoff = cutoff_of(time_text, calendar, config.read_options(), flag)
    if cutoff < history.first:
        raise InputError(f"{flag} {time_text} is before the history starts, at {calendar.text(history.first)}")
    if cutoff <= history.last:
        return cutoff
    too_late = f"{flag} {time_text} is after the history ends, at {calendar.text(history.last)}"
    if config.stale.fail and config.stale.after is not None and cutoff - history.last > config.stale.after:
        raise InputError(f"{too_late}: it is stale, and `stale.fail` is set")
    warn(f"{too_late}, so the history is stale for it; forecasts start from there")
    return history.last


def staleness(config: Config, history: History) -> list[str]:
    """Returns a warning if more whole periods have passed since the history's last than `stale.after` allows."""
    calendar = history.calendar
    behind = calendar.periods_since(history.last)
    allowed = config.horizon if config.stale.after is None else config.stale.after
    if behind <= allowed:
        return []
    return [f"the history is stale: it ends at {calendar.text(history.last)}, {behind:,} periods ago"]
