"""The history up to a cutoff as a table on a structure, with its gaps settled and its events restated."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table, by_blocks
from flowrec.errors import some
from flowrec.network import Edge, Network
from flowrec.structure import Structure, id_index
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.aggregates import settle_aggregates
from flowrec.tasks.prepare.closures import Flows, mark_closures, paths_near_closures, restate_closures
from flowrec.tasks.prepare.gaps import fill_gaps, read_conventions
from flowrec.tasks.prepare.labels import bottom_labels, group_labels
from flowrec.tasks.prepare.layout import Layout
from flowrec.tasks.prepare.new_paths import (
    carry_back,
    clear_unborn,
    match_paths,
    paths_like_new_ones,
    unreported,
    with_closed_newcomers,
)
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.prepare.tables import Derived, below, mapped, parts_of, patched, total, zeros
from flowrec.tasks.store.tiles import BySeries

LATE = "series start late, and are fitted from their first value"
CLOSED = "paths have been closed, and are fitted on their share of what flowed between their ends"


@dataclass(frozen=True)
class Panel:
    structure: Structure
    cutoff: int
    values: Table  # series × period, ending at the cutoff: demand, with gaps filled. NaN before a series starts
    filled: Table  # the values that stand in for unknown ones
    delivered: Table  # what flowed; NaN where that is not known
    notes: list[str]
    groups: pd.DataFrame  # each series' group labels
    evidence: Evidence

    @property
    def nonnegative(self) -> bool:
        return not any(by_blocks(lambda block: (block < 0).any(), self.values))


def build_panel(
    config: Config,
    given: Structure | None,
    past: BySeries,
    cutoff: int,
    timeline: Timeline,
    edges: Collection[Edge] = (),
) -> Panel:
    """`timeline` is what was known at the cutoff, and `edges` are those that the config lists.

    Only the aggregates, and the paths that events bear on, are in memory together.
    """
    keys, first = past.streams["rows"].index.until(cutoff).keys, past.first
    structure, rows = structure_at(config, given, keys, timeline, edges)
    touched = np.zeros(0, int)
    if isinstance(structure, Network) and timeline.records:
        before, structure = structure, with_closed_newcomers(structure, timeline, first, cutoff)
        rows = np.where(rows < 0, rows, structure.find(id_index(before)[rows])) if structure is not before else rows
        touched = np.union1d(paths_near_closures(structure, timeline), paths_like_new_ones(structure, timeline))
    m, width = structure.n_aggregates, cutoff - first + 1
    limits.require_within(len(structure) * width, limits.CELLS, "series × periods of the history")
    paths = _Paths(config, layout := Layout(config, structure, past, cutoff, rows), structure, width)

    volumes, ordinary = np.zeros((2, width)), np.setdiff1d(np.arange(structure.n_bottom), touched, assume_unique=True)
    for own in (ordinary[part] for part in parts_of(len(ordinary), width)):
        values, told = paths.read(own)
        volumes[0] += _volume(values) if len(touched) else 0
        paths.keep(own, values, paths.fill(own, values, told, np.zeros_like(told)))
        volumes[1] += _volume(values) if len(touched) else 0

    values, told = paths.read(touched)
    flows = Flows(touched, values, np.zeros_like(values), *(np.zeros_like(told) for _ in range(3)))
    starts, evidence = _restate(config, structure, timeline, first, flows, told, volumes[0])
    gaps = paths.fill(touched, values, told | flows.restated, flows.unobserved)
    others = volumes[1] + _volume(values[~np.isin(touched, list(starts))])
    for row in flows.at(list(starts)):
        born = carry_back(config, flows.values[row], others)
        flows.delivered[row, :born], flows.restated[row, :born], gaps[row, :born] = 0, True, True
    paths.keep(touched, values, gaps)
    paths.counts[CLOSED] = int((flows.restated & flows.closed).any(axis=1).sum())

    births = {structure.ids[m + path]: start for path, start in starts.items() if not paths.silent[path]}
    blind = unreported(structure, timeline, first, width, evidence.paths, births)
    parts, flowed = below(paths.values, m), np.where(flows.restated, flows.delivered, flows.values)
    closed = patched(Derived(parts.shape, lambda own: np.zeros((len(own), width), bool)), touched, flows.closed)
    moved = patched(parts, touched, flowed) if flows.restated.any() else parts
    summed, filled, disagreements = settle_aggregates(
        config, structure, measured := layout.aggregates(), parts, moved, closed, blind
    )
    paths.values[:m], paths.filled[:m] = measured, filled
    delivered = patched(
        mapped(lambda values, filled: np.where(filled, np.nan, values), paths.values, paths.filled),
        np.append(np.arange(m), m + touched),
        np.vstack([summed, np.where(gaps > flows.restated, np.nan, flowed)]),
    )
    groups = group_labels(structure, bottom_labels(config, structure, keys, rows))
    evidence = replace(evidence, silent=[structure.ids[m + path] for path in starts if paths.silent[path]])
    notes = [f"{count:,} {what}" for what, count in paths.counts.items() if count]
    if listed := [structure.ids[m + path] for path in np.flatnonzero(paths.silent) if path not in starts]:
        notes.append(f"{len(listed):,} series have no history and count as zero: {some(listed, 3)}")
    return Panel(structure, cutoff, paths.values, paths.filled, delivered, notes + disagreements, groups, evidence)


class _Paths:
    """Takes some bottom series at a time into a panel's tables, and counts what was done to them."""

    def __init__(self, config: Config, layout: Layout, structure: Structure, width: int) -> None:
        self.config, self.layout, self.m = config, layout, structure.n_aggregates
        self.values, self.filled = zeros((len(structure), width)), zeros((len(structure), width), bool)
        self.counts, self.silent = Counter[str](), np.zeros(structure.n_bottom, dtype=bool)

    def read(self, paths: Ints) -> tuple[Floats, Mask]:
        """With the cells that the history says anything of."""
        values, present = self.layout.read(self.m + paths)
        told = present if self.config.history.empty == "zero" else ~np.isnan(values)
        self.counts.update(read_conventions(self.config, values, present))
        return values, told

    def fill(self, paths: Ints, values: Floats, told: Mask, unobserved: Mask) -> Mask:
        silent = self.silent[paths] = np.isnan(values).all(axis=1) | ~told.any(axis=1)
        values[silent] = 0
        self.counts.update(fill_gaps(self.config, values, unobserved, gaps := np.zeros_like(told)))
        return gaps

    def keep(self, paths: Ints, values: Floats, gaps: Mask) -> None:
        self.counts[LATE] += int(np.isnan(values[:, 0]).sum())
        self.values[self.m + paths], self.filled[self.m + paths] = values, gaps


def _volume(values: Floats) -> Floats:
    return np.asarray(np.nansum(np.abs(values), axis=0))


def volume_by_period(values: Table) -> Floats:
    """The sum of the sizes of all series."""
    return np.asarray(total(_volume, values))


def _restate(
    config: Config, structure: Structure, timeline: Timeline, first: int, flows: Flows, told: Mask, elsewhere: Floats
) -> tuple[dict[int, int], Evidence]:
    """Returns the paths that events opened, each with its first column. `elsewhere` is all other paths' volume."""
    if not isinstance(structure, Network) or not timeline.records:
        return {}, Evidence()
    matches, starts = match_paths(config, structure, timeline, first, flows)
    newborn = clear_unborn(flows, told, starts, elsewhere)
    mark_closures(config, structure, timeline, first, flows)
    observed = restate_closures(config, structure, flows, starts, newborn, elsewhere)
    places = {period: timeline.closed_at(first + period) for period in {one.period for one in observed}}
    observed = [replace(one, places=places[one.period]) for one in observed]
    for row in flows.at(list(newborn)):
        if not np.nan_to_num(flows.values[row]).any():  # the other paths show nothing of it either
            flows.values[row] = np.nan
    return starts, Evidence(matches, [], observed)
