"""Finds the paths that events opened in the history, and gives them a past.

A new path's early level is carried back to the start, so that the models of its nodes and edges have its flow whole
from its first value on. Until then the event's forecast stands in for it.
"""

from collections.abc import Sequence

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Network, path_id, with_paths
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.closures import Flows
from flowrec.updates.topology import Topology, place_id, places_on

QUIET = 0.1  # of the usual flow; a zero says nothing about a new path at a time when less than this flows anywhere


def with_closed_newcomers(network: Network, timeline: Timeline, first: int, cutoff: int) -> Network:
    """A new path that was closed before it had history may show in the flow of other paths, so it needs a row."""
    if not timeline.openings:
        return network
    topology, added = Topology(network, {}), {}
    for opening in timeline.openings:
        start = max(opening.start, first)
        for name, route in opening.paths.items():
            places = timeline.ever_closed.intersection(places_on(tuple(route))) if start <= cutoff else set()
            closed = any(timeline.closed(place, start, cutoff - start + 1).any() for place in places)
            if closed and network.find([name])[0] < 0 and not topology.paths_along(tuple(route)):
                added[name] = tuple(route)
    return with_paths(network, added)


def _alike(network: Network, topology: Topology, name: str, route: Sequence[str]) -> list[int]:
    row = int(network.find([path_id(name)])[0])
    return [row] if row >= 0 else topology.paths_along(tuple(route))


def paths_like_new_ones(network: Network, timeline: Timeline) -> Ints:
    topology, opened = Topology(network, {}), (path for one in timeline.openings for path in one.paths.items())
    return np.array([row - network.n_aggregates for path in opened for row in _alike(network, topology, *path)], int)


def match_paths(
    config: Config, network: Network, timeline: Timeline, first: int, flows: Flows
) -> tuple[dict[str, dict[str, str]], dict[int, int]]:
    """By event and name, the id of the series that is that path; and the column at which each such path opens.

    A path is found by its id, or else by its route. One that ran there before is another path, and takes over only
    once its history since would show the flow of both.
    """
    topology, m, matches, starts = Topology(network, {}), network.n_aggregates, {}, dict[int, int]()
    for opening in timeline.openings:
        own, start = dict[str, str](), opening.start - first
        for name, route in opening.paths.items():
            alike = _alike(network, topology, name, route)
            older = [one for one in alike if np.nan_to_num(flows.values[flows.at(one - m), : max(start, 0)]).any()]
            older = older if name in opening.twins and network.find([path_id(name)])[0] < 0 else []
            if free := [one for one in alike if one not in older and one - m not in starts]:
                own[name], starts[free[0] - m] = network.ids[free[0]], start
            elif alike and flows.values.shape[1] - start >= (1 if config.network.columns else config.enough_periods):
                own[name] = network.ids[alike[0]]
        matches[opening.id] = own
    return matches, starts


def clear_unborn(flows: Flows, told: Mask, starts: dict[int, int], elsewhere: Floats) -> set[int]:
    """Zeros before a path opens are no history, though flow is. Moves `starts`, and returns the paths with none."""
    newborn, total = set(), np.nansum(np.abs(flows.values), axis=0) + elsewhere
    busy = total > QUIET * total.mean()
    for path, start in starts.items():
        values = flows.values[row := flows.at(path)]
        alive = (np.nan_to_num(values) != 0) | (told[row] & busy & (np.arange(len(values)) >= start))
        if alive.any():
            values[: alive.argmax()], starts[path] = np.nan, int(alive.argmax())
        else:
            values[:], starts[path] = np.nan, max(start, 0)
            newborn.add(path)
    return newborn


def unreported(
    structure: Structure,
    timeline: Timeline,
    first: int,
    periods: int,
    matches: dict[str, dict[str, str]],
    births: dict[str, int],
) -> Mask:
    """Aggregate × period: where a new path ran over it that had no history yet."""
    blind = np.zeros((structure.n_aggregates, periods), dtype=bool)
    for opening in timeline.openings:
        for name in opening.paths.keys() - opening.twins:
            rows = structure.find(map(place_id, places_on(tuple(opening.paths[name]))))
            end = births.get(matches.get(opening.id, {}).get(name, ""), periods)
            blind[rows[rows >= 0], max(opening.start - first, 0) : end] = True
    return blind


def carry_back(config: Config, series: Floats, others: Floats) -> int:
    """Fills the periods before its first value, and returns their number. `others` shape its first season."""
    born, season = int(np.isnan(series).argmin()), config.season
    early = series[born : born + config.enough_periods]
    if cycles := len(early) // season:
        pattern = early[: cycles * season].reshape(cycles, season).mean(axis=0)
    else:
        shape = others[born - season : born] if born >= season else np.ones(season)
        seen = shape[: len(early)].mean()
        pattern = early.mean() * (shape / seen if seen > QUIET * shape.mean() else np.ones(season))
    series[:born] = pattern[(np.arange(born) - born) % season]
    return born
