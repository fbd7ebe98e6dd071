"""Restates the history of closures, so that models see each path's demand as if nothing had been closed.

A *pair* is all the paths from one origin to one destination. Its history is cut into *stretches*, in each of which the
same paths exist and the same are closed. The periods just before a stretch are its *reference*.

In a stretch with a closed path, the total that the pair carried is shared among its paths as in the reference. Demand
that found no route, or plainly took none, is unobserved instead, and is filled later like any gap. How the flow really
divided is returned too, because the forecast is routed in the same way while the closure lasts.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Network
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.evidence import Observed
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.closed_periods import is_unusual_silence
from flowrec.tasks.prepare.gaps import ended_after
from flowrec.tasks.prepare.path_flows import PathFlows, has_flow, has_value, volume_sums
from flowrec.tasks.prepare.shares import shares_by_phase
from flowrec.tasks.prepare.streaks import trailing_streak
from flowrec.tasks.prepare.structure import path_ends
from flowrec.updates.topology import place_id

# These say when the open paths have taken over none of the closed paths' usual flow.
NEGLIGIBLE_GAIN = 0.1  # of that flow; a smaller gain counts as none
NOISE_ERRORS = 3  # standard errors; a smaller gain counts as none too,
CLEAR_GAIN = 0.5  # unless it is at least this share of that flow

ALWAYS_THERE = -1  # the start of a path that no event opened


@dataclass(frozen=True)
class _Pair:
    """The paths from one origin to one destination. Each array has the shape `(paths,)`."""

    flows: PathFlows
    ids: list[str]
    starts: Ints  # the first column of a path that an event opened, or ALWAYS_THERE
    unreported: Mask  # the opened paths that have no history yet


@dataclass(frozen=True)
class _Stretch:
    """The columns `start:end` of a pair's history, in which a path that matters is closed."""

    start: int
    end: int
    members: Mask  # (the pair's paths,): those that take part
    closed: Mask  # (members,)
    new: Mask  # (members,): the opened paths that have no value in the reference
    reference: Floats  # (members, periods): demand, so an earlier closure in it has been restated
    reference_end: int  # the column after the reference's last
    silent_before: Mask  # for each earlier period in which the pair has a value, whether it had no flow


def paths_near_closures(network: Network, timeline: Timeline) -> Ints:
    """Returns the paths that have ever been closed, and all the others between the same ends."""
    pair_numbers = _pair_numbers(network)
    place_rows = network.find(map(place_id, timeline.ever_closed))
    closed_paths = network.A[place_rows[place_rows >= 0]].indices
    return np.flatnonzero(np.isin(pair_numbers, pair_numbers[closed_paths]))


def _pair_numbers(network: Network) -> Ints:
    """Returns a number for each path, which is the same for the paths of one pair."""
    origins, destinations = path_ends(network)
    return np.asarray(origins.astype(np.int64) * len(network.nodes) + destinations)


def restate_closures(
    config: Config,
    network: Network,
    flows: PathFlows,
    starts: Mapping[int, int],
    unreported: Collection[int],
    other_volume: Floats,
) -> list[Observed]:
    """Restates the flows in place, and returns how each pair's flow divided under its latest closures.

    Args:
        flows: The paths that events bear on, with their closed periods marked.
        starts: The first column of each path that an event opened.
        unreported: Those of them that have no history yet.
        other_volume: `(periods,)`, the volume of all the paths that are not in `flows`.
    """
    pair_numbers = _pair_numbers(network)[flows.paths]
    affected = np.flatnonzero(np.isin(pair_numbers, pair_numbers[flows.closed.any(axis=1)]))
    busy = has_flow(flows.values, axis=0) | (other_volume > 0)
    observations = []
    for _, group in pd.Series(affected).groupby(pair_numbers[affected]):
        positions = group.to_numpy()
        paths = flows.paths[positions].tolist()
        pair = _Pair(
            flows.copy_out(positions),
            ids=[network.ids[network.n_aggregates + path] for path in paths],
            starts=np.array([starts.get(path, ALWAYS_THERE) for path in paths]),
            unreported=np.array([path in unreported for path in paths]),
        )
        observations += _restate_pair(config, pair, busy)
        flows.copy_in(positions, pair.flows)
    return observations


def _restate_pair(config: Config, pair: _Pair, busy: Mask) -> list[Observed]:
    """Restates a pair's stretches in order of time. `busy` marks the periods in which anything flowed anywhere.

    Returns the latest observation for each set of closed paths since the pair was last all open.
    """
    period_count = pair.flows.values.shape[1]
    horizon_phases = (period_count + np.arange(config.horizon)) % config.season
    observations: dict[bytes, Observed] = {}
    for start, end in pairwise(_stretch_boundaries(pair)):
        stretch = _closed_stretch(config, pair, start, end)
        if stretch is None:
            observations.clear()
            continue
        routed_shares = _restate_stretch(config, pair.flows, stretch, busy)
        if routed_shares is not None:
            closed_set = pair.flows.closed[:, start].tobytes()
            ids = list(compress(pair.ids, stretch.members))
            shares_ahead = routed_shares[:, horizon_phases]
            observations[closed_set] = Observed(ids, stretch.closed.tolist(), shares_ahead.tolist(), end - 1)
    return list(observations.values())


def _stretch_boundaries(pair: _Pair) -> list[int]:
    """Returns the two ends of the history, and the columns at which a path closes, reopens or starts."""
    closed = pair.flows.closed
    period_count = closed.shape[1]
    switches = np.flatnonzero((closed[:, 1:] != closed[:, :-1]).any(axis=0)) + 1
    starts = pair.starts[(pair.starts > 0) & (pair.starts < period_count)]
    return sorted({0, period_count, *switches.tolist(), *starts.tolist()})


def _closed_stretch(config: Config, pair: _Pair, start: int, end: int) -> _Stretch | None:
    """Describes the stretch at these columns. Returns None if no closed path in it has demand to get back."""
    closed = pair.flows.closed[:, start]
    if not closed.any():
        return None
    columns_with_values = np.flatnonzero(has_value(pair.flows.values[:, :start], axis=0))
    reference_end = int(columns_with_values[-1]) + 1 if len(columns_with_values) else 0
    reference = _reference(config, pair.flows, reference_end)

    # A new path has no reference. It takes part once it is closed or has values of its own.
    in_reference = has_value(reference, axis=1)
    exists = pair.starts <= start
    opened_by_event = pair.starts >= 0
    new = opened_by_event & exists & ~in_reference & (closed | ~pair.unreported)
    if not (closed & (has_flow(reference, axis=1) | new)).any():
        return None
    members = exists & (~pair.unreported | new | in_reference)
    silent_before = ~has_flow(pair.flows.values[:, columns_with_values], axis=0)
    return _Stretch(
        start, end, members, closed[members], new[members], reference[members], reference_end, silent_before
    )


def _reference(config: Config, flows: PathFlows, end: int) -> Floats:
    """Returns the last `config.enough_periods` columns before `end`.

    A path that has no value in them, because a closure still hid it, gets the mean of its last known values.
    """
    length = config.enough_periods
    reference = flows.values[:, max(end - length, 0) : end].copy()
    if end == 0:
        return reference
    for position in np.flatnonzero(~has_value(reference, axis=1) & flows.unobserved[:, end - 1]):
        earlier = flows.values[position, :end]
        known = earlier[~np.isnan(earlier)]
        if len(known):
            reference[position] = known[-length:].mean()
    return reference


def _restate_stretch(config: Config, flows: PathFlows, stretch: _Stretch, busy: Mask) -> Floats | None:
    """Replaces a stretch's values by demand.

    Returns the shares `(members, season)` of the pair's demand that the paths carried, or None if nothing shows them.
    """
    columns = slice(stretch.start, stretch.end)
    cells = (stretch.members, columns)
    closed = stretch.closed[:, None]
    carried = _with_empty_as_zero(config, flows.values[cells], stretch)
    carried_total = carried.sum(axis=0)
    demand_shares = _demand_shares(config, stretch, carried_total)

    # A period in which nothing flows anywhere cannot show a detour.
    if _stayed_away(config, stretch, np.where(busy[columns], carried, np.nan)):
        demand = np.where(closed, np.nan, carried)
        routed_shares: Floats | None = demand_shares * ~closed
    else:
        without_route = closed.all() & (carried_total == 0)
        phases = np.arange(stretch.start, stretch.end) % config.season
        demand = demand_shares[:, phases] * np.where(without_route, np.nan, carried_total)
        routed_shares = _latest_shares(config, stretch, carried)

    flows.values[cells] = demand
    flows.delivered[cells] = carried
    flows.restated[cells] = True
    flows.unobserved[cells] = np.isnan(demand)
    return routed_shares


def _with_empty_as_zero(config: Config, values: Floats, stretch: _Stretch) -> Floats:
    """Reads an empty cell as zero on a path that is closed, not in use yet, or ended. Elsewhere it stays missing."""
    empty = np.isnan(values)
    has_flowed = np.maximum.accumulate(np.nan_to_num(values) != 0, axis=1)
    in_use = has_flowed | has_flow(stretch.reference, axis=1)[:, None]
    after_last_value = np.minimum.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    ended = after_last_value & (after_last_value.sum(axis=1, keepdims=True) >= ended_after(config))
    # Where the pair has no value at all, its flow may have taken a route that nobody reports.
    pair_reported = has_value(values, axis=0)
    return np.where(empty & pair_reported & (stretch.closed[:, None] | ~in_use | ended), 0.0, values)


def _demand_shares(config: Config, stretch: _Stretch, carried_total: Floats) -> Floats:
    """Returns the members' shares `(members, season)` of the pair's demand.

    They are those of the reference. New paths share equally whatever the pair carries beyond the reference's level.
    """
    reference_start = stretch.reference_end - stretch.reference.shape[1]
    shares = shares_by_phase(stretch.reference, reference_start, config.season)
    if not stretch.new.any():
        return shares
    volume_before = volume_sums(stretch.reference)
    volume_now = np.abs(carried_total[~np.isnan(carried_total)])
    if len(volume_before) and volume_now.any():
        old_paths_share = min(volume_before.mean() / volume_now.mean(), 1.0)
    else:
        old_paths_share = 1.0 if volume_before.any() else 0.0
    return np.where(stretch.new[:, None], (1 - old_paths_share) / stretch.new.sum(), shares * old_paths_share)


def _stayed_away(config: Config, stretch: _Stretch, carried: Floats) -> bool:
    """Tells whether the closed paths' flow plainly stayed away: they carried none, and the open paths took over none.

    `carried` has the shape `(members, periods of the stretch)`. A period in which any of it is NaN is left out.
    """
    complete = np.flatnonzero(~np.isnan(carried.sum(axis=0)))
    if not len(complete) or not stretch.reference.size or has_flow(carried[stretch.closed], axis=0).any():
        return False
    totals = carried[:, complete].sum(axis=0)
    if not totals.any():
        return is_unusual_silence(config, len(complete), stretch.silent_before)

    by_cycle = _by_cycle(stretch.reference, config.season)
    _, cycles, cycle = by_cycle.shape
    phases = (complete + stretch.start - stretch.reference_end) % cycle
    usual = by_cycle.mean(axis=1)[:, phases]
    displaced = usual[stretch.closed].sum(axis=0).mean()
    gain = (totals - usual[~stretch.closed].sum(axis=0)).mean()

    # The gain is a difference of two means, the stretch's and the reference's, and has the noise of both.
    variance = by_cycle.sum(axis=0).var(axis=0).mean() * cycles / max(cycles - 1, 1)
    noise = NOISE_ERRORS * math.sqrt(variance / len(complete) + variance / cycles / min(len(complete), cycle))
    negligible = min(max(NEGLIGIBLE_GAIN * displaced, noise), CLEAR_GAIN * displaced)
    return bool(abs(gain) < negligible and displaced > noise)


def _by_cycle(reference: Floats, season: int) -> Floats:
    """Folds the last complete cycles into the shape `(paths, cycles, phases)`, with a path's mean in its gaps.

    With fewer than two seasons, a cycle is one period.
    """
    path_count, period_count = reference.shape
    missing = np.isnan(reference)
    means = np.nansum(reference, axis=1, keepdims=True) / np.maximum((~missing).sum(axis=1, keepdims=True), 1)
    cycle = season if period_count >= 2 * season else 1
    return np.where(missing, means, reference)[:, period_count % cycle :].reshape(path_count, -1, cycle)


def _latest_shares(config: Config, stretch: _Stretch, carried: Floats) -> Floats | None:
    """Returns how the flow divided `(members, season)` at the end of a stretch, or None if no period shows it.

    It looks back `config.enough_periods` at most, and not past a change in whether the closed paths still had flow.
    """
    with_flow = np.flatnonzero(np.nan_to_num(np.abs(carried).sum(axis=0)))
    if not len(with_flow):
        return None
    flow_on_closed = has_flow(carried[stretch.closed][:, with_flow], axis=0)
    unchanged_since = with_flow[-trailing_streak(flow_on_closed == flow_on_closed[-1])]
    end = with_flow[-1] + 1
    start = max(unchanged_since, end - config.enough_periods)
    latest = carried[:, np.arange(start, end)]
    incomplete = np.isnan(latest).any(axis=0)
    return shares_by_phase(np.where(incomplete, np.nan, latest), stretch.start + int(start), config.season)
