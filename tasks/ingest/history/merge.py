"""Lays the history files over the stored history."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.structure import id_index
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.files import matching
from flowrec.tasks.ingest.formats.cells import ID, Cells, overlay
from flowrec.tasks.ingest.formats.columns import TIME_NAMES, Columns, with_one_time
from flowrec.tasks.ingest.formats.margins import NoRows
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.spellings import respelled
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.tasks.ingest.history import unchanged_files as settled
from flowrec.tasks.ingest.history.completeness import without_future_zeros
from flowrec.tasks.ingest.history.empty_labels import empty_labels, settle_empty_labels
from flowrec.tasks.ingest.history.file_cells import Sheet, open_history, read_sheet, validate_span
from flowrec.tasks.ingest.history.overlaps import Delivery, combine, require_whole_periods
from flowrec.tasks.ingest.history.regressors import RegressorLayers
from flowrec.tasks.ingest.history.roll_up import roll_up
from flowrec.tasks.ingest.history.spellings import respelt, settle_spellings
from flowrec.tasks.ingest.history.totals import grouped_totals, unlisted_totals
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.progress import metered
from flowrec.tasks.store.history import History, Unread, regressor_of
from flowrec.tasks.store.index import Index


def ensure_compatible(config: Config, stored: History) -> History:
    ours, theirs = Calendar(config.freq, config.timezone, stored.calendar.phase), stored.calendar
    keys = list(stored.streams["rows"].keys)
    if not ours.counts_like(theirs) or (theirs.unit == "second" and config.timezone and not theirs.timezone):
        held = f"`freq: {theirs.freq}` and " + (
            f"`timezone: {theirs.timezone}`" if theirs.timezone else "no `timezone`"
        )
    elif keys != (config.network.keys or [ID]):
        held = f"series named by {some(keys)}"
    else:
        return replace(stored, calendar=replace(ours, timezone=config.timezone or theirs.timezone))
    raise InputError(f"the store holds history with {held}, unlike this config; set `store` to a new folder")


@dataclass
class Files:
    """Those of one stream."""

    calendar: Calendar
    names: list[str] = field(default_factory=list)
    skipped: set[str] = field(default_factory=set)
    unfinished: bool = False  # they end with empty periods, which count only once later ones have values
    deliveries: list[Delivery] = field(default_factory=list)
    shown: list[pd.DataFrame] = field(default_factory=list)  # each one's keys, in its own order
    empty: dict[tuple[str, ...], str] = field(default_factory=dict)  # where each key with an empty label stands


def read_history_files(found: Reading, stored: History | None, thorough: bool) -> Calendar:
    config, before = found.config, len(found.problems)
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    streams, unread = (
        dict(stored.streams) if stored and not config.history.replace else {},
        stored.unread if stored else None,
    )
    found.totals = list(stored.totals) if streams and stored and config.history.totals is None else []
    regressors, stamps, clean, said = RegressorLayers(found, stored), {}, "", _remarks(found)
    for stream, pattern in (("rows", config.history.file), ("aggregates", config.history.aggregates)):
        files, old = Files(calendar), stored.streams.get(stream) if stored else None
        with found.noting():
            files.names = matching(config, pattern) if pattern else []
            _read_files(found, files, stream, regressors, None if thorough or stream != "rows" else stored)
        calendar = files.calendar
        if len(found.problems) > before or not pattern:
            continue
        with found.noting():
            nothing = f"{pattern} gave no rows" if pattern in config.queries else f"no file of {pattern} has any rows"
            if not files.deliveries and stream not in streams:
                raise InputError(nothing)
            if not files.deliveries and files.skipped:
                found.changes = "0 new values, 0 corrected"
            elif not files.deliveries:
                found.changes = found.changes or "0 new values, 0 corrected"
                found.warnings.append(f"{nothing}, so the stored history stands")
            elif stream == "aggregates":
                cells = _combined(found, files, pattern)
                streams[stream] = overlay([old, cells])[0] if old and not config.history.replace else cells
            else:
                streams[stream], unread = _laid_over(found, files, stored)
            if stream == "aggregates":
                continue
            index = Index.of(streams[stream], unread.index if unread else None)
            validate_span(index.periods, index.counts, len(index.keys), calendar, config.history.max_gap, pattern)
            if found.given or config.network.keys:
                found.structure = structure_at(config, found.given, index.keys, found.timeline, found.costs)[0]
            found.history = History(calendar, streams, index)
            # Whatever was left out, merged or doubted is judged on all the files, every night.
            if _remarks(found) == said and not (found.totals or found.respelt):
                mixed, clean = config.regressors.file and regressors.seen, settled.settings(found)
                stamps = {} if files.unfinished or mixed else settled.stamps(found, files.names)
    found.structure = found.structure or found.given
    if found.history:
        with found.noting():
            _read_regressors(found, regressors, calendar)
            own = {name: cells for name, cells in streams.items() if not regressor_of(name)}
            own |= {name: respelt(found, cells, add=False) for name, cells in regressors.streams.items()}
            found.history = History(
                calendar, own, found.history.index, regressors.categories, found.totals, stamps, clean, unread
            )
    return calendar


def _remarks(found: Reading) -> int:
    return len(found.omissions) + len(found.warnings)


def _read_files(found: Reading, files: Files, stream: str, regressors: RegressorLayers, stored: History | None) -> None:
    """Those that `stored` holds already are read only if a new one reaches back into their time."""

    def read(names: list[str]) -> None:
        for name in metered(names, "files", len(names)):
            with found.noting():
                _read_file(found, files, name, stream, regressors)

    files.skipped = settled.unchanged(found, stored, files.names)
    read([name for name in files.names if name not in files.skipped])
    if not (stored and files.skipped):
        return
    if any(len(one.cells) and one.cells.period[0] <= stored.last for one in files.deliveries):
        files.deliveries, files.shown, files.skipped = [], [], set()  # all again, since their order counts
        regressors.start_over(stored)
        read(files.names)
    elif not found.config.regressors.file:
        regressors.keep_stored()


def _read_file(found: Reading, files: Files, name: str, stream: str, regressors: RegressorLayers) -> None:
    config = found.config
    columns = config.columns if stream == "rows" else replace(config.columns, keys=(), time=None, value=None)
    try:
        table = open_history(
            path := found.source(name), columns, config.form(name), files.calendar, config.regressors.names
        )
    except NoRows as error:
        if name in config.queries:
            regressors.keep_stored()
            return
        if name in (config.history.file, config.history.aggregates):
            raise
        found.omit(f"{error}, and is left out")
        return
    try:
        extra = regressors.columns(table).values() if stream == "rows" else ()
        sheet = read_sheet(own := table.without(extra), columns, files.calendar)
        files.calendar = sheet.calendar
        if extra:
            regressors.read(
                table
                if sheet.entries.in_header
                else table.only(np.bincount(sheet.entries.row, minlength=len(table)) > 0),
                sheet.calendar,
                own_file=False,
            )
        cells = sheet.cells if columns.keys else _known(found, table, sheet, stream)
        files.deliveries.append(Delivery.of(name, path, own, sheet, cells))
        files.shown.append(sheet.entries.keys.iloc[sheet.entries.order])
        files.empty = empty_labels(table, sheet) | files.empty
    finally:
        found.account(table)


def _combined(found: Reading, files: Files, pattern: str) -> Cells:
    cells, notes = combine(found.config, files.calendar, files.deliveries)
    found.omit(*(f"{pattern}: {note}" for note in notes))
    if found.config.history.roll_up:
        cells, notes = roll_up(cells.observed(), files.calendar, pattern)
        found.omit(*notes)
    return found.whole_periods(pattern, cells)


def _laid_over(found: Reading, files: Files, stored: History | None) -> tuple[Cells, Unread | None]:
    """Over the last stored blocks alone, unless there was or is anything to remark on."""
    if stored and stored.unread and stored.clean and stored.clean == settled.settings(found):
        recent = stored.reaching(min(one.cells.period[0] for one in files.deliveries if len(one.cells)))
        trial = replace(found, notes=[], omissions=[], warnings=[], totals=[], respelt=deepcopy(found.respelt))
        with suppress(InputError):
            cells = recent.unread and _lay_over(trial, own := replace(files), recent.streams["rows"])
            if cells and not (_remarks(trial) or trial.totals or trial.respelt or own.unfinished):
                found.changes, found.notes = trial.changes, found.notes + trial.notes
                return cells, recent.unread
        stored = recent
    return _lay_over(found, files, stored.reaching(stored.first).streams["rows"] if stored else None), None


def _lay_over(found: Reading, files: Files, old: Cells | None) -> Cells:
    config, calendar, replacing = found.config, files.calendar, found.config.history.replace
    settle_spellings(found, [*([old] if old and not replacing else []), *(one.cells for one in files.deliveries)])
    files.deliveries = [replace(one, cells=respelt(found, one.cells)) for one in files.deliveries]
    cells, old = _combined(found, files, config.history.file), old and respelt(found, old)
    if old and not replacing:
        require_whole_periods(config, calendar, files.deliveries, cells, old)
    files.deliveries = []  # as large as the history
    both, changed = overlay([old, cells] if old else [cells])
    whole = without_future_zeros(found, calendar, (cells if replacing else both).observed())
    files.unfinished = cells.period[-1] > whole.period[-1]
    if config.network.keys:
        if (totals := grouped_totals(found, whole, files.shown[::-1])).any():
            whole = whole.only(~totals[whole.series]).observed()
        settle_empty_labels(found, whole, files.empty)
    found.changes = (
        f"{max(len(both.observed() if replacing else whole) - len(old or ()), 0):,} new values, {changed:,} corrected"
    )
    if replacing:
        found.changes += f", {len(both.observed()) - len(cells.observed()):,} withdrawn"
    elif whole.period[-1] > cells.period[-1]:
        found.omit(
            f"the files end before the stored history does, at {calendar.text(whole.period[-1])}; "
            "if that time was a mistake, set `history.replace`"
        )
    return whole


def _read_regressors(found: Reading, regressors: RegressorLayers, calendar: Calendar) -> None:
    config = found.config
    for name in matching(config, config.regressors.file) if config.regressors.file else ():
        expected = [*TIME_NAMES[:4], *config.network.keys, *config.regressors.names]
        try:
            table = read_table(found.source(name), config.form(name), expected)
        except NoRows:
            if name not in config.queries or not regressors.keep_stored():
                raise
            continue
        columns = Columns(keys=[*config.network.keys, *config.regressors.names])
        if config.columns.times and all(table.find(part) is not None for part in config.columns.times):
            columns = replace(columns, time=config.history.time)
        regressors.read(with_one_time(table, columns, calendar), calendar, own_file=True)
        found.account(table)
    regressors.require_all()


def _known(found: Reading, table: Table, sheet: Sheet, stream: str) -> Cells:
    """The cells under their series' full ids. Those that the structure lacks are totals, refused, or left out."""
    config, cells = found.config, sheet.cells
    if (known := found.structure if stream == "aggregates" else found.given) is None:
        return cells
    for name in (name for name in sheet.entries.remarks if known.find([name])[0] >= 0):
        read_numbers(table, [table.require(name)])  # refuses it
    if (known.find(cells.keys[ID]) < 0).any() and config.history.spellings != "keep":
        spellings = [*known.ids, *(name.removeprefix("path:") for name in known.ids)]
        if renamed := respelled(cells.keys[ID].tolist(), spellings):
            (table.note if config.history.spellings else table.warn)(
                f"{some(renamed, 3)} is read as {some(renamed.values(), 3)}"
            )
            found.respelt.setdefault(ID, {}).update(renamed)
            cells = replace(cells, keys=cells.keys.assign(**{ID: [renamed.get(one, one) for one in cells.keys[ID]]}))
    if stream == "aggregates":
        structure, rows = known, known.find(cells.keys[ID])
        rows[rows >= structure.n_aggregates] = -1
    else:
        structure, rows = structure_at(config, known, cells.keys, found.timeline, found.costs)
    unknown = rows < 0
    if unknown.any() and stream == "rows":
        unknown &= ~unlisted_totals(found, cells, sheet.entries.order, structure, rows)
    if names := cells.keys[ID][unknown].tolist():
        what = "aggregate" if stream == "aggregates" else "series"
        if "" in names:
            table.refuse(
                np.unique(sheet.entries.row[(cells.keys[ID] == "").to_numpy()[sheet.entries.series]]), "the id is empty"
            )
        cause = f"the structure has no {what} {some(names)}{nearest(names[0], structure.ids[:20_000])}"
        if config.history.unknown == "error" or (rows < 0).all():
            cause += f"{' Add' if cause.endswith('?') else '; add'} it, or set `history.unknown: ignore`"
            if set(names) <= set(table.header):
                raise InputError(f"{table.name}, header: {cause}")
            table.refuse(np.unique(sheet.entries.row[unknown[sheet.entries.series]]), cause)
        table.omit(f"{len(names):,} series that the structure lacks are ignored: {some(names, 3)}")
    if (rows < 0).any():
        cells, rows = cells.only((rows >= 0)[cells.series]), rows[rows >= 0]
    # A path that the structure has under another id keeps the one that it came with.
    spelt = ("path:" + cells.keys[ID].str.removeprefix("path:")).to_numpy()
    ids = cells.keys.assign(**{ID: np.where(structure.find(cells.keys[ID]) == rows, id_index(structure)[rows], spelt)})
    if ids[ID].duplicated().any():
        twice = cells.keys[ID][ids[ID].duplicated(keep=False)]
        raise InputError(f"{table.name}: {some(twice)} name one series in two ways; use one spelling")
    return replace(cells, keys=ids).sorted()
