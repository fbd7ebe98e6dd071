"""The history up to a cutoff as one array on a structure, with its gaps settled and its events restated."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import by_blocks, rowwise
from flowrec.errors import some
from flowrec.network import Edge, Network
from flowrec.readers.cells import ID, Cells
from flowrec.structure import Structure, id_index
from tasks.config.schema import Config
from tasks.events.timeline import Timeline
from tasks.history.aggregates import settle_aggregates
from tasks.history.closures import Flows, Observed, mark_closures, restate_closures
from tasks.history.gaps import fill_gaps, read_conventions
from tasks.history.labels import bottom_labels, group_labels
from tasks.history.new_paths import carry_back, clear_unborn, match_paths, unreported, with_closed_newcomers
from tasks.history.structure import structure_at
from tasks.store.history import History


@dataclass(frozen=True)
class Evidence:
    """What the history shows of the events."""

    paths: dict[str, dict[str, str]] = field(default_factory=dict)  # by event and name: the series that is that path
    silent: list[str] = field(default_factory=list)  # those of them with no history yet
    observed: list[Observed] = field(default_factory=list)


@dataclass(frozen=True)
class Panel:
    structure: Structure
    cutoff: int
    values: Floats  # series × period, ending at the cutoff: demand, with gaps filled. NaN before a series starts
    filled: Mask  # the values that stand in for unknown ones
    delivered: Floats  # what flowed; NaN where that is not known
    notes: list[str]
    groups: pd.DataFrame  # each series' group labels
    evidence: Evidence

    @property
    def nonnegative(self) -> bool:
        return not any(by_blocks(lambda block: (block < 0).any(), self.values))

    def recent(self, periods: int) -> "Panel":
        """A copy of the last periods, which keeps nothing of the earlier ones in memory."""
        tables = {name: getattr(self, name)[:, -periods:].copy() for name in ("values", "filled", "delivered")}
        return replace(self, **tables)

    def actuals(self, ids: Sequence[str], after: int, steps: int, restated: bool = False) -> Floats:
        """What these series carried in the periods after one, or else their demand; NaN where that is not known."""
        rows, start = id_index(self.structure).get_indexer(ids), self.values.shape[1] - (self.cutoff - after)
        columns = np.arange(max(start, 0), min(start + steps, self.values.shape[1]))
        actual, cells = np.full((len(rows), steps), np.nan), np.ix_(rows, columns)
        known = np.where(self.filled[cells], np.nan, self.values[cells]) if restated else self.delivered[cells]
        actual[:, columns - start] = np.where((rows < 0)[:, None], np.nan, known)
        return actual


def build_panel(
    config: Config,
    given: Structure | None,
    history: History,
    cutoff: int,
    timeline: Timeline,
    edges: Collection[Edge] = (),
) -> Panel:
    """`timeline` is what was known at the cutoff, and `edges` are those that the config lists."""
    cells, first = history.streams["rows"].until(cutoff), history.first
    structure, rows = structure_at(config, given, cells, timeline, edges)
    if isinstance(structure, Network) and timeline.openings:
        before, structure = structure, with_closed_newcomers(structure, timeline, first, cutoff)
        rows = np.where(rows < 0, rows, structure.find(id_index(before)[rows])) if structure is not before else rows
    m = structure.n_aggregates
    limits.require_within(len(structure) * (cutoff - first + 1), limits.CELLS, "series × periods of the history")
    values, present = _lay_out(config, structure, history, cutoff, cells, rows)
    told = present[m:] if config.history.empty == "zero" else ~np.isnan(values[m:])
    notes, parts = read_conventions(config, values[m:], present[m:]), values[m:]
    flows = Flows(parts, np.zeros(parts.shape), *(np.zeros(parts.shape, dtype=bool) for _ in range(3)))
    starts, evidence = _restate(config, structure, timeline, first, flows, told)

    silent = rowwise(_is_silent, parts, told, flows.restated)
    del told, present
    parts[silent] = 0
    if len(listed := [structure.ids[m + path] for path in np.flatnonzero(silent) if path not in starts]):
        notes.append(f"{len(listed):,} series have no history and count as zero: {some(listed, 3)}")
    filled = np.zeros(values.shape, dtype=bool)
    counts = fill_gaps(config, parts, flows.unobserved, gaps := filled[m:])
    others = volume_by_period(parts, ~np.isin(np.arange(len(parts)), list(starts))) if starts else np.zeros(0)
    for path in starts:
        born = carry_back(config, parts[path], others)
        flows.delivered[path, :born], flows.restated[path, :born], gaps[path, :born] = 0, True, True
    if late := int(np.isnan(parts[:, 0]).sum()):
        notes.append(f"{late:,} series start late, and are fitted from their first value")
    if count := int(rowwise(lambda *flags: np.all(flags, axis=0).any(axis=1), flows.restated, flows.closed).sum()):
        counts.append(
            f"{count:,} paths have been closed, and are fitted on their share of what flowed between their ends"
        )

    births = {structure.ids[m + path]: start for path, start in starts.items() if not silent[path]}
    blind = unreported(structure, timeline, first, values.shape[1], evidence.paths, births)
    # The two are one array as long as they agree.
    delivered, flowed = values, parts
    if flows.restated.any():
        np.copyto(flowed := (delivered := values.copy())[m:], flows.delivered, where=flows.restated)
    summed, filled[:m], disagreements = settle_aggregates(
        config, structure, values[:m], parts, flowed, flows.closed, blind
    )
    if delivered is not values or gaps.any() or not np.array_equal(summed, values[:m], equal_nan=True):
        delivered = values.copy() if delivered is values else delivered
        delivered[:m] = summed
        np.putmask(delivered[m:], gaps > flows.restated, np.nan)
    groups = group_labels(structure, bottom_labels(config, structure, cells.keys, rows))
    evidence = replace(evidence, silent=[structure.ids[m + path] for path in starts if silent[path]])
    notes += [*counts, *disagreements]
    return Panel(structure, cutoff, values, filled, delivered, notes, groups, evidence)


def _is_silent(values: Floats, told: Mask, restated: Mask) -> Mask:
    return np.asarray(np.isnan(values).all(axis=1) | ~(told | restated).any(axis=1))


def volume_by_period(values: Floats, counted: Mask | None = None) -> Floats:
    """The sum of the sizes of all series, or of those that are counted."""
    counted = np.ones(len(values), dtype=bool) if counted is None else counted
    return np.sum(by_blocks(lambda block, own: np.nansum(np.abs(block[own]), axis=0), values, counted), axis=0)


def _lay_out(
    config: Config, structure: Structure, history: History, cutoff: int, cells: Cells, rows: Ints
) -> tuple[Floats, Mask]:
    """The values, and which of them have a row in the history."""
    shape, streams = (len(structure), cutoff - history.first + 1), [(cells, rows)]
    values, present = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    if config.history.aggregates and "aggregates" in history.streams:
        measured = history.streams["aggregates"].until(cutoff)
        found = structure.find(measured.keys[ID])
        streams.insert(0, (measured, np.where(found < structure.n_aggregates, found, -1)))

    def put(where: Ints, series: Ints, period: Ints, value: Floats) -> None:
        kept = ((row := where[series]) >= 0) & (period >= history.first)
        place = (row * np.int64(shape[1]) + (period - history.first))[kept]
        values.ravel()[place], present.ravel()[place] = value[kept], True

    for part, where in streams:
        tables: list[Any] = [part.series, part.period, part.value]
        if twice := not config.network.keys and pd.Index(where[where >= 0]).has_duplicates:
            # One route under two ids: flow overrules a zero or an empty cell, and then the structure's own id wins.
            own = (structure.find(part.keys[ID]) >= 0)[part.series]
            order = np.lexsort([own, np.nan_to_num(part.value) != 0, ~np.isnan(part.value)])
            tables = [table[order] for table in tables]
        put(where, *tables) if twice else by_blocks(partial(put, where), *tables)
    return values, present


def _restate(
    config: Config, structure: Structure, timeline: Timeline, first: int, flows: Flows, told: Mask
) -> tuple[dict[int, int], Evidence]:
    """Returns the paths that events opened, each with its first column."""
    if not isinstance(structure, Network) or not timeline.records:
        return {}, Evidence()
    matches, starts = match_paths(config, structure, timeline, first, flows.values)
    newborn = clear_unborn(flows.values, told, starts)
    mark_closures(config, structure, timeline, first, flows)
    observed = restate_closures(config, structure, flows, starts, newborn)
    places = {period: timeline.closed_at(first + period) for period in {one.period for one in observed}}
    observed = [replace(one, places=places[one.period]) for one in observed]
    for path in newborn:
        if not np.nan_to_num(flows.values[path]).any():  # the other paths show nothing of it either
            flows.values[path] = np.nan
    return starts, Evidence(matches, [], observed)
