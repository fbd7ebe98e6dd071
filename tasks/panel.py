"""The history up to a cutoff as one array on a structure, with its gaps settled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, some
from flowrec.hierarchy import group
from flowrec.network import Network, name_routes
from flowrec.readers.events import Record
from flowrec.readers.history import ID, Cells
from flowrec.structure import Structure
from tasks.config.schema import Config
from tasks.store.history import History


@dataclass(frozen=True)
class Panel:
    structure: Structure
    cutoff: int
    values: Floats  # series × period, ending at the cutoff; NaN before a series starts, and gaps filled
    filled: Mask  # the values that stand in for missing ones
    silent: Mask  # bottom series for which the history has no value
    notes: list[str]

    @property
    def nonnegative(self) -> bool:
        return not (self.values < 0).any()

    def actuals(self, ids: Sequence[str], after: int, steps: int) -> Floats:
        """What these series did in the periods after one; NaN where that is not known."""
        rows, start = self.structure._index.get_indexer(ids), self.values.shape[1] - (self.cutoff - after)
        columns = np.arange(max(start, 0), min(start + steps, self.values.shape[1]))
        actual, cells = np.full((len(rows), steps), np.nan), np.ix_(rows, columns)
        actual[:, columns - start] = np.where(self.filled[cells] | (rows < 0)[:, None], np.nan, self.values[cells])
        return actual


def structure_at(config: Config, given: Structure | None, cells: Cells, events: list[Record]) -> tuple[Structure, Ints]:
    """The structure that this history implies, and the row of each of its series (-1 if it has none)."""
    if config.network.groups:
        tree, membership = group(cells.keys, config.network.groups)
        return tree, tree.n_aggregates + membership
    if config.network.columns:
        routes = [tuple(route) for route in cells.keys.to_numpy().tolist()]
        for column, names in cells.keys.items():
            if clashes := [name for name in names.unique() if ">" in name]:
                raise InputError(
                    f"{some(clashes)} in column {column!r} has a '>', which would make ids collide; rename it"
                )
        network = Network.from_paths(name_routes(routes))
        return network, network.n_aggregates + np.arange(len(routes))
    assert given is not None
    rows = given.find(cells.keys[ID])
    # A path that an event created joins the structure once it has history.
    created = {name: tuple(route) for event in events for name, route in event.get("created", {}).items()}
    names = (name.removeprefix("path:") for name in cells.keys[ID][rows < 0])
    if isinstance(given, Network) and (added := {name: created[name] for name in names if name in created}):
        given = given._changed(np.ones(given.n_bottom, dtype=bool), added)
        rows = given.find(cells.keys[ID])
    return given, rows


def build_panel(config: Config, given: Structure | None, history: History, cutoff: int, events: list[Record]) -> Panel:
    cells = history.streams["rows"].until(cutoff)
    structure, rows = structure_at(config, given, cells, events)
    m, periods = structure.n_aggregates, cutoff - history.first + 1
    limits.require_within(len(structure) * periods, limits.CELLS, "series × periods of the history")
    values, present = np.full((len(structure), periods), np.nan), np.zeros((len(structure), periods), dtype=bool)
    streams = [(cells, rows)]
    if "aggregates" in history.streams:
        measured = history.streams["aggregates"].until(cutoff)
        found = structure.find(measured.keys[ID])
        streams.insert(0, (measured, np.where(found < m, found, -1)))
    for part, where in streams:
        kept = (where >= 0)[part.series] & (part.period >= history.first)
        place = where[part.series[kept]], part.period[kept] - history.first
        values[place], present[place] = part.value[kept], True

    told = present if config.history.empty == "zero" else ~np.isnan(values)
    filled, silent = np.zeros_like(present), ~told.any(axis=1) & (np.arange(len(structure)) >= m)
    filled[m:], notes = _settle(config, structure.ids[m:], values[m:], present[m:])
    started = abs(structure.A) @ (~np.isnan(values[m:])).astype(np.float32) > 0
    sums, own = structure.A @ np.nan_to_num(values[m:]), ~np.isnan(values[:m])
    if own.any():
        gap = np.where(own, np.abs(values[:m] - sums), 0)
        gap[gap <= 1e-9 * np.abs(sums)] = 0
        notes.append(_disagreement(structure, gap, own))
        for row in np.flatnonzero(gap.any(axis=1)):
            filled[row] = _bridge(config, values[row])
        if filled[:m].any():
            notes.append(f"{filled[:m].sum():,} missing values of those are filled for fitting, and not scored")
    started = np.maximum.accumulate(started | own, axis=1)
    values[:m] = np.where(own | filled[:m], values[:m], np.where(started, sums, np.nan))
    return Panel(structure, cutoff, values, filled, silent, notes)


def _settle(config: Config, ids: list[str], values: Floats, present: Mask) -> tuple[Mask, list[str]]:
    """Gives every bottom series a value from its start to the cutoff. Returns the stand-ins, and the counts."""
    rules, notes = config.history, []
    absent = rules.absent or ("zero" if config.network.keys else "zero_after_start")
    if empty := int((present & np.isnan(values)).sum()):
        notes.append(f"{empty:,} empty cells read as {rules.empty} (`history.empty`)")
        if rules.empty == "zero":
            values[present & np.isnan(values)] = 0
    if count := int((~present).sum()):
        notes.append(f"{count:,} absent rows read as {absent} (`history.absent`)")
    silent = np.isnan(values).all(axis=1)
    if absent != "missing":
        values[~present & (absent == "zero" or np.maximum.accumulate(~np.isnan(values), axis=1))] = 0
    if silent.any():
        values[silent] = 0
        notes.append(f"{silent.sum():,} series have no history and count as zero: {some(np.array(ids)[silent], 3)}")
    started = np.maximum.accumulate(~np.isnan(values), axis=1)
    gaps, ended = started & np.isnan(values), 0
    for row in np.flatnonzero(gaps.any(axis=1)):
        known = np.flatnonzero(~np.isnan(values[row]))
        if values.shape[1] - 1 - known[-1] >= _patience(config):
            values[row, known[-1] + 1 :], ended = 0, ended + 1
        _fill(values[row], known, config.season)
    if late := int((~started[:, 0]).sum()):
        notes.append(f"{late:,} series start late, and are fitted from their first value")
    if ended:
        notes.append(f"{ended:,} series have ended, and count as zero since their last value (`history.ended_after`)")
    if gaps.any():
        notes.append(f"{gaps.sum():,} missing values are filled for fitting, and not scored")
    return gaps, notes


def _patience(config: Config) -> int:
    return config.history.ended_after or config.enough_periods


def _bridge(config: Config, measured: Floats) -> Mask:
    """Fills the gaps of an aggregate that its parts cannot stand in for, unless it is no longer measured."""
    missing = np.isnan(measured)
    known = np.flatnonzero(~missing)
    _fill(
        measured[: known[-1] + 1] if missing[known[-1] :].sum() >= _patience(config) else measured, known, config.season
    )
    return missing & ~np.isnan(measured)


def _fill(series: Floats, known: Ints, season: int) -> None:
    """From the season before where there is one, and otherwise on a line between the neighbours."""
    gaps = known[0] + np.flatnonzero(np.isnan(series[known[0] :]))
    seasonal = gaps - season >= known[0] if season > 1 else np.zeros(len(gaps), dtype=bool)
    series[gaps[~seasonal]] = np.interp(gaps[~seasonal], known, series[known])
    for gap in gaps[seasonal]:
        series[gap] = series[gap - season]


def _disagreement(structure: Structure, gap: Floats, own: Mask) -> str:
    text = f"{own.any(axis=1).sum():,} aggregates have history of their own"
    if not gap.any():
        return f"{text}, which agrees with the sums of their parts"
    worst = structure.ids[int(gap.max(axis=1).argmax())]
    return (
        f"{text}, which is used; {gap.any(axis=1).sum():,} disagree with their parts, most {worst!r} by {gap.max():.6g}"
    )
