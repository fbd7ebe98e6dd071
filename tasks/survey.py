"""Reads and checks all that a config points to, and writes nothing. `check` prints it; a run begins with it."""

import glob
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flowrec.arguments import pin
from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.network import Edge, path_id
from flowrec.readers.events import Record
from flowrec.readers.history import ID, ID_NAMES, Cells, open_history, overlay, read_cells, validate_span
from flowrec.readers.rolling import roll_up
from flowrec.readers.structures import read_edges, read_matrix, read_paths
from flowrec.readers.table import Table, respelled
from flowrec.structure import Structure
from flowrec.updates.topology import place_id, places_on
from tasks import baselines, models
from tasks.config.schema import Config, FlowRecOptions
from tasks.panel import structure_at
from tasks.rules import Rules, read_rules
from tasks.store.files import Store
from tasks.store.history import History, latest_snapshot, read_history
from tasks.store.versions import all_versions, ledger


@dataclass
class Survey:
    config: Config
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how each file was understood
    sources: dict[str, str] = field(default_factory=dict)  # each file's SHA-256
    snapshot: int = 0  # the stored history that the files were laid over
    history: History | None = None
    changes: str = ""
    given: Structure | None = None  # from a paths or matrix file
    structure: Structure | None = None
    costs: dict[Edge, float] = field(default_factory=dict)
    rules: dict[str, Rules] = field(default_factory=dict)
    events: list[Record] = field(default_factory=list)

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems += [line for line in str(error).split("\n") if line not in self.problems]

    def source(self, name: str) -> Path:
        path = self.config.file(name)
        if path.is_file():
            with path.open("rb") as file:
                self.sources[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return path


def survey(config: Config) -> Survey:
    found, network, stored = Survey(config), config.network, None
    with found.noting():
        store = Store.of(config)
        found.events, found.snapshot = ledger(all_versions(store)), latest_snapshot(store)
        stored = _compatible(config, read_history(store, found.snapshot)) if found.snapshot else None
    if name := network.paths or network.matrix:
        with found.noting():
            found.given, note = (read_paths if network.paths else read_matrix)(found.source(name), config.form(name))
            found.notes.append(note)
    if network.edges:
        with found.noting():
            found.costs, note = read_edges(found.source(network.edges), config.form(network.edges))
            found.notes.append(note)
    calendar = _read_history(found, stored)
    routes = [*found.costs, *(tuple(route) for event in found.events for route in event.get("created", {}).values())]
    also = {place_id(place) for route in routes for place in places_on(route)}
    also |= {path_id(name) for event in found.events for name in event.get("created", {})}
    for name, options in config.reconcilers.items():
        with found.noting():
            if isinstance(options, FlowRecOptions):
                found.rules[name], notes = read_rules(config, name, calendar, found.structure, also)
                found.notes += [note for note in notes if note not in found.notes]
                for file in (options.bounds, options.weights):
                    found.source(file if isinstance(file, str) else "")
            if found.structure and found.history:
                _validate_reconciler(found, name, found.structure, found.history)
    for name in config.models:
        with found.noting():
            models.validate(models.spec(config, name))
    if found.structure and (
        unknown := [level for level in config.selection.weights if level not in found.structure.tags]
    ):
        found.problems.append(
            f"`selection.weights` names {some(unknown)}; the levels are {some(found.structure.tags, 20)}"
        )
    return found


def _validate_reconciler(found: Survey, name: str, structure: Structure, history: History) -> None:
    try:
        if name in found.rules:
            given = found.rules[name].arguments(structure, history.last, found.config.horizon, False)
            pin(structure, None, given["lower"], given["lower"], given["upper"])
        else:
            baselines.validate(found.config.reconcilers[name], structure)
    except InputError as error:
        raise InputError(f"`reconcilers.{name}`: {error}") from None


def _compatible(config: Config, stored: History) -> History:
    ours, theirs = Calendar(config.freq, config.timezone, stored.calendar.phase), stored.calendar
    keys = list(stored.streams["rows"].keys)
    if ours._rule != theirs._rule or (theirs.unit == "second" and config.timezone and not theirs.timezone):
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


def natural(name: str) -> list[int | str]:
    """A sort key that compares numbers as numbers."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _read_history(found: Survey, stored: History | None) -> Calendar:
    config, before = found.config, len(found.problems)
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    streams = dict(stored.streams) if stored and not config.history.replace else {}
    for stream, pattern in (("rows", config.history.file), ("aggregates", config.history.aggregates)):
        columns = config.columns if stream == "rows" else replace(config.columns, keys=(), time=None, value=None)
        layers = []
        with found.noting():
            for name in _files(config, pattern) if pattern else ():
                with found.noting():
                    table = open_history(found.source(name), columns, config.form(name))
                    try:
                        cells, calendar = read_cells(table, columns, calendar)
                        layers.append(cells if columns.keys else _known(found, table, cells, stream))
                    finally:
                        found.notes.append(table.describe())
                        del table
        if len(found.problems) > before or not layers:
            continue
        with found.noting():
            cells, overruled = overlay(layers)
            found.notes += [f"{pattern}: later files replace {overruled:,} values of earlier ones"] * bool(overruled)
            if columns.roll_up:
                cells, notes = roll_up(cells, calendar, str(pattern))
                found.notes += notes
            old = stored and stored.streams.get(stream)
            both, changed = overlay([old, cells] if old else [cells])
            streams[stream] = cells if config.history.replace else both
            if stream == "rows":
                found.changes = f"{len(both) - len(old or ()):,} new values, {changed:,} corrected"
                if config.history.replace:
                    found.changes += f", {len(both) - len(cells):,} withdrawn"
                elif both.period[-1] > cells.period[-1]:
                    found.notes.append(
                        f"the files end before the stored history does, at {calendar.text(both.period[-1])}; "
                        "if that time was a mistake, set `history.replace`"
                    )
                validate_span(streams[stream], calendar, config.history.max_gap, str(pattern))
                if found.given or config.network.keys:
                    found.structure = structure_at(config, found.given, streams[stream], found.events)[0]
                found.history = History(calendar, streams)
    found.structure = found.structure or found.given
    return calendar


def _known(found: Survey, table: Table, cells: Cells, stream: str) -> Cells:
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
        structure, rows = structure_at(found.config, found.given, cells, found.events)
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
        table.note(f"{len(unknown):,} series that the structure lacks are ignored: {some(unknown, 3)}")
        cells, rows = cells.only((rows >= 0)[cells.series]), rows[rows >= 0]
    ids = cells.keys.assign(**{ID: structure._index[rows]})
    if ids[ID].duplicated().any():
        twice = cells.keys[ID][ids[ID].duplicated(keep=False)]
        raise InputError(f"{table.name}: {some(twice)} name one series in two ways; use one spelling")
    return replace(cells, keys=ids).sorted()
