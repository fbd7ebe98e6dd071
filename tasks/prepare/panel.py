"""The panel: the history up to a cutoff as tables on a structure, with its gaps filled and its closures restated.

To restate a closed period is to rewrite what flowed then as the demand that there was. A cell is *present* if the
history has a row for it, and *stated* if its value was given rather than implied. It is *unobserved* if a closure hid
its demand. A path that an event opened is *unreported* or *silent* while the history has no value for it.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table, by_blocks
from flowrec.errors import quote_some
from flowrec.network import Edge, Network
from flowrec.structure import Structure, id_index
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.aggregates import AggregateHistory, Parts, aggregate_history
from flowrec.tasks.prepare.closed_periods import mark_closed_periods
from flowrec.tasks.prepare.closures import paths_near_closures, restate_closures
from flowrec.tasks.prepare.delivered import DeliveredHistory
from flowrec.tasks.prepare.gaps import fill_gaps, insert_implied_zeros
from flowrec.tasks.prepare.labels import group_labels
from flowrec.tasks.prepare.new_paths import (
    aggregates_with_unreported_flow,
    candidates_for_new_paths,
    carry_back,
    clear_before_starts,
    match_new_paths,
    with_closed_new_paths,
)
from flowrec.tasks.prepare.path_flows import PathFlows, has_value, volume_sums
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.prepare.tables import (
    LazyTable,
    in_memory_slices,
    map_rows,
    rows_from,
    sum_over_blocks,
    with_rows_replaced,
    zero_table,
)
from flowrec.tasks.store.tiles import HistoryBySeries

LATE_NOTE = "series start late, and are fitted from their first value"
CLOSED_NOTE = "paths have been closed, and are fitted on their share of what flowed between their ends"


@dataclass(frozen=True)
class Panel:
    """What one cutoff sees. Each table has the shape `(series, periods)`, and ends at the cutoff."""

    structure: Structure
    cutoff: int
    values: Table  # demand, with its gaps filled; NaN before a series starts
    filled: Table  # marks the values that stand in for unknown ones
    flow: Table  # what flowed; NaN where that is not known
    notes: list[str]  # tell the user what was done to the history
    groups: pd.DataFrame  # a row of group labels for each series
    evidence: Evidence

    @property
    def nonnegative(self) -> bool:
        """Whether no value is below zero. This reads the whole table."""
        return not any(by_blocks(lambda block: (block < 0).any(), self.values))


def volume_by_period(values: Table) -> Floats:
    """Returns each period's volume, which is the sum of the series' absolute values, in the shape `(periods,)`."""
    return np.asarray(sum_over_blocks(volume_sums, values))


def build_panel(
    config: Config,
    given: Structure | None,
    history: HistoryBySeries,
    cutoff: int,
    timeline: Timeline,
    edges: Collection[Edge] = (),
) -> Panel:
    """Builds the panel of a cutoff, with the events in `timeline`. `structure_at` explains `given` and `edges`.

    The bottom series that no event bears on are *ordinary*, and are taken a part at a time. Only the aggregates and the
    *event paths* are in memory all together.
    """
    keys = history.streams["rows"].index.until(cutoff).keys
    # For each series of the history, `key_rows` has its row in the structure, or -1.
    structure, key_rows = structure_at(config, given, keys, timeline, edges)
    event_paths = np.zeros(0, int)
    if _is_network_with_events(structure, timeline):
        network = with_closed_new_paths(structure, timeline, history.first, cutoff)
        if network is not structure:
            key_rows = np.where(key_rows < 0, key_rows, network.find(id_index(structure)[key_rows]))
        event_paths = np.union1d(paths_near_closures(network, timeline), candidates_for_new_paths(network, timeline))
        structure = network

    period_count = cutoff - history.first + 1
    limits.require_within(len(structure) * period_count, limits.CELLS, "series × periods of the history")
    source = DeliveredHistory(config, structure, history, cutoff, key_rows)
    builder = _PanelBuilder(config, structure, timeline, source, history.first, cutoff)
    ordinary_volume = builder.add_ordinary_series(event_paths)
    restated = builder.add_event_paths(event_paths, ordinary_volume)
    aggregates = builder.add_aggregates(restated)
    return Panel(
        structure,
        cutoff,
        values=builder.values,
        filled=builder.filled,
        flow=builder.delivered_table(restated, aggregates),
        notes=builder.notes(restated) + aggregates.notes,
        groups=group_labels(config, structure, keys, key_rows),
        evidence=restated.evidence,
    )


def _is_network_with_events(structure: Structure, timeline: Timeline) -> TypeGuard[Network]:
    return isinstance(structure, Network) and timeline.has_events


class _OrdinaryVolume(NamedTuple):
    """The absolute values of all ordinary series, summed by period, before and after their gaps were filled."""

    unfilled: Floats
    filled: Floats


@dataclass(frozen=True)
class _RestatedPaths:
    """The event paths, once they are in the panel."""

    flows: PathFlows
    filled: Mask  # (paths, periods)
    filled_flow: Floats  # (paths, periods): what flowed, with its gaps filled
    starts: dict[int, int]  # the first column of each path that an event opened
    evidence: Evidence


class _PanelBuilder:
    """Writes a panel's rows into its tables, and counts what was done to them."""

    def __init__(
        self,
        config: Config,
        structure: Structure,
        timeline: Timeline,
        source: DeliveredHistory,
        first: int,
        cutoff: int,
    ) -> None:
        self._config = config
        self._structure = structure
        self._timeline = timeline
        self._source = source
        self._first = first
        self._cutoff = cutoff
        self._period_count = cutoff - first + 1
        self._counts = Counter[str]()  # by the text of their note
        self._without_history = np.zeros(structure.n_bottom, dtype=bool)
        self.values = zero_table((len(structure), self._period_count))
        self.filled = zero_table((len(structure), self._period_count), bool)

    def add_ordinary_series(self, event_paths: Ints) -> _OrdinaryVolume:
        """Adds all the bottom series but the event paths. Their volume is left at zero if no event path needs it."""
        ordinary = np.setdiff1d(np.arange(self._structure.n_bottom), event_paths, assume_unique=True)
        unfilled_volume = np.zeros(self._period_count)
        filled_volume = np.zeros(self._period_count)
        for part in in_memory_slices(len(ordinary), self._period_count):
            bottom = ordinary[part]
            values, stated = self._read(bottom)
            if len(event_paths):
                unfilled_volume += volume_sums(values)
            filled = self._fill(bottom, values, stated, unobserved=np.zeros_like(stated))
            self._write(bottom, values, filled)
            if len(event_paths):
                filled_volume += volume_sums(values)
        return _OrdinaryVolume(unfilled_volume, filled_volume)

    def add_event_paths(self, paths: Ints, ordinary_volume: _OrdinaryVolume) -> _RestatedPaths:
        """Adds the event paths: restates their closures, fills their gaps, and gives the new ones a past."""
        values, stated = self._read(paths)
        flows = PathFlows.as_delivered(paths, values)
        starts, evidence = self._restate(flows, stated, ordinary_volume.unfilled)
        filled = self._fill(paths, flows.values, stated | flows.restated, flows.unobserved)

        old_paths_volume = ordinary_volume.filled + volume_sums(flows.values[~np.isin(paths, list(starts))])
        for position in flows.positions_of(starts):
            start = carry_back(self._config, flows.values[position], old_paths_volume)
            flows.delivered[position, :start] = 0
            flows.restated[position, :start] = True
            filled[position, :start] = True

        self._write(paths, flows.values, filled)
        self._counts[CLOSED_NOTE] = int((flows.restated & flows.closed).any(axis=1).sum())
        filled_flow = np.where(flows.restated, flows.delivered, flows.values)
        silent_ids = [self._id_of(path) for path in starts if self._without_history[path]]
        return _RestatedPaths(flows, filled, filled_flow, starts, replace(evidence, silent=silent_ids))

    def _restate(self, flows: PathFlows, stated: Mask, other_volume: Floats) -> tuple[dict[int, int], Evidence]:
        """Restates the flows in place. Returns the first column of each path that an event opened, and the evidence."""
        network = self._structure
        timeline = self._timeline
        if not _is_network_with_events(network, timeline):
            return {}, Evidence()
        series_of_new_paths, opening_columns = match_new_paths(self._config, network, timeline, self._first, flows)
        starts, unreported = clear_before_starts(flows, stated, opening_columns, other_volume)
        mark_closed_periods(self._config, network, timeline, self._first, flows)
        observations = restate_closures(self._config, network, flows, starts, unreported, other_volume)
        for position in flows.positions_of(unreported):
            if not np.nan_to_num(flows.values[position]).any():  # the other paths show nothing of its demand either
                flows.values[position] = np.nan

        columns = {observation.period for observation in observations}
        closed_places = {column: timeline.closed_at(self._first + column) for column in columns}
        observations = [replace(observation, places=closed_places[observation.period]) for observation in observations]
        return starts, Evidence(paths=series_of_new_paths, observed=observations)

    def add_aggregates(self, restated: _RestatedPaths) -> AggregateHistory:
        """Adds the aggregates, once all the bottom series are there."""
        flows = restated.flows
        aggregate_count = self._structure.n_aggregates
        period_count = self._period_count
        demand = rows_from(self.values, aggregate_count)
        never_closed = LazyTable(demand.shape, lambda rows: np.zeros((len(rows), period_count), bool))
        parts = Parts(
            demand,
            delivered=with_rows_replaced(demand, flows.paths, restated.filled_flow) if flows.restated.any() else None,
            closed=with_rows_replaced(never_closed, flows.paths, flows.closed),
        )
        starts = {
            self._id_of(path): start for path, start in restated.starts.items() if not self._without_history[path]
        }
        unreported_flow = aggregates_with_unreported_flow(
            self._structure, self._timeline, self._first, self._cutoff, restated.evidence.paths, starts
        )
        measured = self._source.read_aggregates()
        aggregates = aggregate_history(self._config, self._structure, measured, parts, unreported_flow)
        self.values[:aggregate_count] = aggregates.demand
        self.filled[:aggregate_count] = aggregates.filled
        return aggregates

    def delivered_table(self, restated: _RestatedPaths, aggregates: AggregateHistory) -> Table:
        """Returns what flowed. For an ordinary series that is its demand, without the filled values."""
        aggregate_count = self._structure.n_aggregates
        rows = np.append(np.arange(aggregate_count), aggregate_count + restated.flows.paths)
        unknown = restated.filled & ~restated.flows.restated
        replacements = np.vstack([aggregates.delivered, np.where(unknown, np.nan, restated.filled_flow)])
        unfilled = map_rows(lambda values, filled: np.where(filled, np.nan, values), self.values, self.filled)
        return with_rows_replaced(unfilled, rows, replacements)

    def notes(self, restated: _RestatedPaths) -> list[str]:
        """Returns the notes on the bottom series. A new path without history is no cause for one."""
        notes = [f"{count:,} {text}" for text, count in self._counts.items() if count]
        paths = np.flatnonzero(self._without_history).tolist()
        ids = [self._id_of(path) for path in paths if path not in restated.starts]
        if ids:
            notes.append(f"{len(ids):,} series have no history and count as zero: {quote_some(ids, 3)}")
        return notes

    def _read(self, bottom: Ints) -> tuple[Floats, Mask]:
        """Returns the stored values with their implied zeros, and which of them the history itself states."""
        values, present = self._source.read(self._structure.n_aggregates + bottom)
        stated = present if self._config.history.empty == "zero" else ~np.isnan(values)
        self._counts.update(insert_implied_zeros(self._config, values, present))
        return values, stated

    def _fill(self, bottom: Ints, values: Floats, stated: Mask, unobserved: Mask) -> Mask:
        """Fills the gaps in place, and returns where they were. A series without any history becomes zero."""
        without_history = ~has_value(values, axis=1) | ~stated.any(axis=1)
        self._without_history[bottom] = without_history
        values[without_history] = 0
        filled, counts = fill_gaps(self._config, values, unobserved)
        self._counts.update(counts)
        return filled

    def _write(self, bottom: Ints, values: Floats, filled: Mask) -> None:
        self._counts[LATE_NOTE] += int(np.isnan(values[:, 0]).sum())
        rows = self._structure.n_aggregates + bottom
        self.values[rows] = values
        self.filled[rows] = filled

    def _id_of(self, path: int) -> str:
        return self._structure.ids[self._structure.n_aggregates + path]
