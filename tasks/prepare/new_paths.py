"""Finds the paths that events opened in the history, and gives them a past.

A new path's early level is carried back to the history's start, so that the models of its nodes and edges allow for
all its flow from its first value on. Until it has a value it is *unreported*, and its event's forecast stands in.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Network, Route, path_id, with_paths
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.path_flows import PathFlows, volume_sums
from flowrec.tasks.prepare.streaks import leading_streak
from flowrec.updates.topology import Topology, place_id, places_on

# A period is quiet if less than this share of the usual volume flows anywhere. It says little about a new path.
QUIET_SHARE = 0.1

# For each event's id, and each name of a path that it opened, this has the id of the series that is that path.
Matches = dict[str, dict[str, str]]


def with_closed_new_paths(network: Network, timeline: Timeline, first: int, cutoff: int) -> Network:
    """Adds the opened paths that the network lacks and that have been closed since.

    Such a path has no history, but its demand may show in the flow of other paths, so it needs a row.
    """
    if not timeline.openings:
        return network
    topology = Topology(network, {})
    added: dict[str, Route] = {}
    for opening in timeline.openings:
        start = max(opening.start, first)
        for name, stops in opening.paths.items():
            route = tuple(stops)
            if _was_closed(timeline, route, start, cutoff):
                in_network = network.find([name])[0] >= 0 or topology.paths_along(route)
                if not in_network:
                    added[name] = route
    return with_paths(network, added)


def _was_closed(timeline: Timeline, route: Route, first: int, last: int) -> bool:
    """Tells whether a node or edge of the route was closed in any period from the first to the last."""
    if first > last:
        return False
    places = timeline.ever_closed.intersection(places_on(route))
    return any(timeline.closed(place, first, last - first + 1).any() for place in places)


def candidates_for_new_paths(network: Network, timeline: Timeline) -> Ints:
    """Returns the network's paths that may be one that an event opened."""
    topology = Topology(network, {})
    paths = []
    for opening in timeline.openings:
        for name, route in opening.paths.items():
            paths += _candidates(network, topology, name, route)
    return np.array(paths, int)


def _candidates(network: Network, topology: Topology, name: str, route: Sequence[str]) -> list[int]:
    """Returns the path of this name if the network has one, and else all its paths on this route."""
    named_row = int(network.find([path_id(name)])[0])
    rows = [named_row] if named_row >= 0 else topology.paths_along(tuple(route))
    return [row - network.n_aggregates for row in rows]


def match_new_paths(
    config: Config, network: Network, timeline: Timeline, first: int, flows: PathFlows
) -> tuple[Matches, dict[int, int]]:
    """Finds the series of each opened path. Returns the matches, and the column at which each of those paths opens.

    A path is found by its name, or else by its route. A twin is a second path on a route, so a series that had flow
    before the twin opened is the first path. It is matched to the twin only once its history since would show the flow
    of both, and it then has no opening column.
    """
    topology = Topology(network, {})
    periods_to_show_both = 1 if config.network.columns else config.enough_periods
    matches: Matches = {}
    opening_columns: dict[int, int] = {}
    for opening in timeline.openings:
        column = opening.start - first
        periods_since = flows.values.shape[1] - column
        matches[opening.id] = {}
        for name, route in opening.paths.items():
            candidates = _candidates(network, topology, name, route)
            unclaimed = [path for path in candidates if path not in opening_columns]
            if name in opening.twins and network.find([path_id(name)])[0] < 0:
                unclaimed = [path for path in unclaimed if not _had_flow_before(flows, path, column)]
            if unclaimed:
                path = unclaimed[0]
                opening_columns[path] = column
            elif candidates and periods_since >= periods_to_show_both:
                path = candidates[0]
            else:
                continue
            matches[opening.id][name] = network.ids[network.n_aggregates + path]
    return matches, opening_columns


def _had_flow_before(flows: PathFlows, path: int, column: int) -> bool:
    earlier = flows.values[flows.position_of(path), : max(column, 0)]
    return bool(np.nan_to_num(earlier).any())


def clear_before_starts(
    flows: PathFlows, stated: Mask, opening_columns: Mapping[int, int], other_volume: Floats
) -> tuple[dict[int, int], set[int]]:
    """Sets each opened path's values to NaN before its history starts.

    The history starts with the first flow, even one before the opening. A zero starts it only if it was stated, in a
    period after the opening that is not quiet.

    Args:
        stated: `(paths, periods)`, the values of `flows` that the history states and does not just imply.
        opening_columns: The column at which each opened path opens.
        other_volume: `(periods,)`, the volume of all the paths that are not in `flows`.

    Returns:
        The column at which each opened path starts, and the unreported paths. Those start at their opening.
    """
    volume = volume_sums(flows.values) + other_volume
    busy = volume > QUIET_SHARE * volume.mean()
    columns = np.arange(len(volume))
    starts = {}
    unreported = set()
    for path, opening_column in opening_columns.items():
        position = flows.position_of(path)
        values = flows.values[position]
        is_history = (np.nan_to_num(values) != 0) | (stated[position] & busy & (columns >= opening_column))
        if is_history.any():
            starts[path] = int(is_history.argmax())
            values[: starts[path]] = np.nan
        else:
            starts[path] = max(opening_column, 0)
            values[:] = np.nan
            unreported.add(path)
    return starts, unreported


def aggregates_with_unreported_flow(
    structure: Structure, timeline: Timeline, first: int, cutoff: int, matches: Matches, starts: Mapping[str, int]
) -> Mask:
    """Marks, in the shape `(aggregates, periods)`, where an open new path had no history yet. Twins are left out.

    `starts` has the first column of each opened path that has history, by the id of its series.
    """
    period_count = cutoff - first + 1
    unreported = np.zeros((structure.n_aggregates, period_count), dtype=bool)
    for opening in timeline.openings:
        opening_column = max(opening.start - first, 0)
        for name in opening.paths.keys() - opening.twins:
            rows = structure.find(map(place_id, places_on(tuple(opening.paths[name]))))
            series_id = matches.get(opening.id, {}).get(name, "")
            unreported[rows[rows >= 0], opening_column : starts.get(series_id, period_count)] = True
    return unreported


def carry_back(config: Config, series: Floats, other_volume: Floats) -> int:
    """Fills the periods before a series' first value with its early seasonal pattern, and returns their number.

    If it has less than a season of values, the pattern is its mean in the shape of `other_volume`, the volume of the
    paths that no event opened. Both arrays have the shape `(periods,)`.
    """
    season = config.season
    start = leading_streak(np.isnan(series))
    early = series[start : start + config.enough_periods]
    cycles = len(early) // season
    if cycles:
        pattern = early[: cycles * season].reshape(cycles, season).mean(axis=0)
    else:
        pattern = early.mean() * _seasonal_factors(other_volume[:start], season, len(early))
    series[:start] = pattern[(np.arange(start) - start) % season]
    return start


def _seasonal_factors(volume: Floats, season: int, seen_phases: int) -> Floats:
    """Returns the last season of the volume, scaled to a mean of 1 over its first `seen_phases` periods.

    The factors are all 1 if there is no whole season, or if those periods are quiet.
    """
    if len(volume) >= season:
        last_season = volume[-season:]
        seen_mean = last_season[:seen_phases].mean()
        if seen_mean > QUIET_SHARE * last_season.mean():
            return last_season / seen_mean
    return np.ones(season)
