"""Lays the history files over the stored history."""

import glob
from dataclasses import replace
from pathlib import Path

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.readers.history import ID, ID_NAMES, TIME_NAMES, Cells, open_history, overlay, read_cells, validate_span
from flowrec.readers.rolling import roll_up
from flowrec.readers.table import Table, read_table, respelled
from flowrec.structure import id_index
from tasks.config.schema import Config
from tasks.history.structure import structure_at
from tasks.inputs.reading import Reading
from tasks.inputs.regressors import RegressorLayers
from tasks.store.files import natural
from tasks.store.history import History, regressor_of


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


def _files(config: Config, pattern: str) -> list[str]:
    """In the order in which they overrule each other."""
    if config.file(pattern).exists() or not glob.has_magic(pattern):
        return [pattern]
    names = glob.glob(str(Path(pattern).expanduser()), root_dir=config.file("."), recursive=True)  # noqa: PTH207
    names = [name for name in names if config.file(name).is_file() and not Path(name).name.startswith("~$")]
    if not names:
        raise InputError(f"no file matches {config.file(pattern)}")
    return sorted(names, key=natural)


def read_history_files(found: Reading, stored: History | None) -> Calendar:
    config, before = found.config, len(found.problems)
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    streams = dict(stored.streams) if stored and not config.history.replace else {}
    regressors = RegressorLayers(found, stored)
    for stream, pattern in (("rows", config.history.file), ("aggregates", config.history.aggregates)):
        columns = config.columns if stream == "rows" else replace(config.columns, keys=(), time=None, value=None)
        layers = []
        with found.noting():
            for name in _files(config, pattern) if pattern else ():
                with found.noting():
                    table = open_history(found.source(name), columns, config.form(name))
                    try:
                        extra = regressors.columns(table).values() if stream == "rows" else ()
                        cells, calendar = read_cells(table.without(extra), columns, calendar)
                        if extra:
                            regressors.read(table, calendar, own_file=False)
                        layers.append(cells if columns.keys else _known(found, table, cells, stream))
                    finally:
                        found.notes.append(table.describe())
                        found.omissions += [f"{table.name}: {text}" for text in table.omissions]
                        del table
        if len(found.problems) > before or not layers:
            continue
        with found.noting():
            cells, overruled = overlay(layers)
            found.omit(*[f"{pattern}: later files replace {overruled:,} values of earlier ones"] * bool(overruled))
            if columns.roll_up:
                cells, notes = roll_up(cells.observed(), calendar, str(pattern))
                found.omit(*notes)
            old = stored and stored.streams.get(stream)
            both, changed = overlay([old, cells] if old else [cells])
            if stream == "rows":
                both, cells = both.observed(), cells.observed() if config.history.replace else cells
            streams[stream] = cells if config.history.replace else both
            if stream == "rows":
                found.changes = f"{max(len(both) - len(old or ()), 0):,} new values, {changed:,} corrected"
                if config.history.replace:
                    found.changes += f", {len(both) - len(cells):,} withdrawn"
                elif both.period[-1] > cells.period[-1]:
                    found.omit(
                        f"the files end before the stored history does, at {calendar.text(both.period[-1])}; "
                        "if that time was a mistake, set `history.replace`"
                    )
                validate_span(streams[stream], calendar, config.history.max_gap, str(pattern))
                if found.given or config.network.keys:
                    found.structure = structure_at(config, found.given, streams[stream], found.timeline, found.costs)[0]
                found.history = History(calendar, streams)
    found.structure = found.structure or found.given
    if found.history:
        with found.noting():
            _read_regressors(found, regressors, calendar)
            own = {name: cells for name, cells in streams.items() if not regressor_of(name)}
            found.history = History(calendar, own | regressors.streams, regressors.categories)
    return calendar


def _read_regressors(found: Reading, regressors: RegressorLayers, calendar: Calendar) -> None:
    config = found.config
    for name in _files(config, config.regressors.file) if config.regressors.file else ():
        table = read_table(found.source(name), config.form(name), [*TIME_NAMES[:4], *config.regressors.names])
        regressors.read(table, calendar, own_file=True)
        found.notes.append(table.describe())
        found.omissions += [f"{table.name}: {text}" for text in table.omissions]
    regressors.require_all()


def _known(found: Reading, table: Table, cells: Cells, stream: str) -> Cells:
    """The cells under their series' full ids. Those that the structure lacks are refused, or left out."""
    column = table.find(*filter(None, [found.config.history.id]), *ID_NAMES)
    known = found.structure if stream == "aggregates" else found.given
    if known and column is None and (known.find(cells.keys[ID]) < 0).any():
        spellings = [*known.ids, *(name.removeprefix("path:") for name in known.ids)]
        cells = replace(cells, keys=cells.keys.assign(**{ID: respelled(table, cells.keys[ID].tolist(), spellings)}))
    if stream == "aggregates":
        structure = found.structure
        rows = structure.find(cells.keys[ID]) if structure else np.zeros(0, int)
        rows[rows >= (structure.n_aggregates if structure else 0)] = -1
    elif structure := found.given:
        structure, rows = structure_at(found.config, found.given, cells, found.timeline, found.costs)
    if structure is None:
        return cells
    if unknown := cells.keys[ID][rows < 0].tolist():
        what = "aggregate" if stream == "aggregates" else "series"
        cause = f"the structure has no {what} {some(unknown)}{nearest(unknown[0], structure.ids[:20_000])}"
        if found.config.history.unknown == "error" or (rows < 0).all():
            cause += (
                " Add it, or set `history.unknown: ignore`"
                if cause.endswith("?")
                else "; add it, or set `history.unknown: ignore`"
            )
            if column is None:
                raise InputError(f"{table.name}, header: {cause}")
            codes, names = table.labels(column)
            table.refuse(np.isin(names, unknown)[codes], cause)
        table.omit(f"{len(unknown):,} series that the structure lacks are ignored: {some(unknown, 3)}")
        cells, rows = cells.only((rows >= 0)[cells.series]), rows[rows >= 0]
    # A path that the structure has under another id keeps the one that it came with.
    spelt = ("path:" + cells.keys[ID].str.removeprefix("path:")).to_numpy()
    ids = cells.keys.assign(**{ID: np.where(structure.find(cells.keys[ID]) == rows, id_index(structure)[rows], spelt)})
    if ids[ID].duplicated().any():
        twice = cells.keys[ID][ids[ID].duplicated(keep=False)]
        raise InputError(f"{table.name}: {some(twice)} name one series in two ways; use one spelling")
    return replace(cells, keys=ids).sorted()
