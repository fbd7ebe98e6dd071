"""Restates the history of closures, so that models see each path's demand as if nothing had closed.

While some of its paths are closed, the observed total of an origin-destination pair is shared among them as before.
Demand that found no route, or plainly took none, is unobserved. How the flow really divided is kept for routing.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Network, path_arrays
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.evidence import Observed
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.gaps import patience
from flowrec.tasks.prepare.shares import shares_by_phase
from flowrec.updates.topology import place_id

TAKEN_OVER = 0.1  # of the closed paths' flow; if the others gained less, it has stayed away
CHANCE = 0.05  # a silence that would be rarer than this is taken for the closure's doing


@dataclass
class Flows:
    """Some paths × period, changed in place."""

    paths: Ints  # among the structure's, ascending
    values: Floats
    delivered: Floats  # what flowed, in the cells that are restated
    restated: Mask
    unobserved: Mask
    closed: Mask

    def at(self, paths: Any) -> Any:
        """Their rows here."""
        return np.searchsorted(self.paths, paths)

    def of(self, rows: Ints) -> "Flows":
        return Flows(*(table[rows] for table in vars(self).values()))

    def put(self, rows: Ints, part: "Flows") -> None:
        for table, own in zip(vars(self).values(), vars(part).values(), strict=True):
            table[rows] = own


def _pairs(network: Network) -> Ints:
    _, stops, offsets = path_arrays(network)
    return np.asarray(stops[offsets[:-1]].astype(np.int64) * len(network.nodes) + stops[offsets[1:] - 1])


def paths_near_closures(network: Network, timeline: Timeline) -> Ints:
    """Those that have been closed, and the others between the same ends."""
    pair, rows = _pairs(network), network.find(map(place_id, timeline.ever_closed))
    return np.flatnonzero(np.isin(pair, pair[network.A[rows[rows >= 0]].indices]))


def mark_closures(config: Config, network: Network, timeline: Timeline, first: int, flows: Flows) -> None:
    """As the timeline has them, and as far beyond as the history plainly shows them."""
    periods = flows.values.shape[1]
    for place in timeline.ever_closed:
        closed, row = timeline.closed(place, first, periods + 1), network.find([place_id(place)])[0]
        brief = [time - first for time in timeline.undone.get(place, ()) if 0 < time - first <= periods]
        if (closed.any() or brief) and row >= 0:
            paths = flows.at(network.A[row].indices)
            flows.closed[paths] |= _as_shown(config, closed, brief, flows.values[paths])[:-1]


def _as_shown(config: Config, closed: Mask, brief: list[int], values: Floats) -> Mask:
    """An event may be filed late and with no date, and a feed may stay empty for a while after a restore."""
    quiet, empty = ~_any(values, 0), _any(np.isnan(values), 0)
    shown = closed.copy()
    for change in sorted({*(np.flatnonzero(closed[1:] != closed[:-1]) + 1).tolist(), *brief}):
        if not closed[change - 1]:
            length = _leading(quiet[:change][::-1] & ~closed[:change][::-1])
            if _unusual(config, quiet[: change - length][~shown[: change - length]], length):
                shown[change - length : change] = True
        elif (length := _leading((quiet & empty)[change:])) < patience(config):
            shown[change : change + length] = True
    return shown


def _any(table: Floats | Mask, axis: int) -> Mask:
    """NaN counts as nothing."""
    return np.asarray((np.abs(table) > 0).any(axis=axis))


def _leading(mask: Mask) -> int:
    return len(mask) if mask.all() else int(mask.argmin())


def _unusual(config: Config, earlier: Mask, length: int) -> bool:
    """Whether so long a silence is unlike these earlier periods, in which True is silence."""
    earlier = earlier[-4 * config.enough_periods :]
    if not length or earlier.all():
        return False
    earlier = earlier[earlier.argmin() :]
    runs = np.diff(np.flatnonzero(np.concatenate([[True], ~earlier, [True]]))) - 1
    return bool(earlier.mean() ** length < CHANCE and length > runs.max())


def restate_closures(
    config: Config,
    network: Network,
    flows: Flows,
    starts: Mapping[int, int],
    newborn: Collection[int],
    elsewhere: Floats,
) -> list[Observed]:
    """`starts` has the first column of each path that an event opened, and `newborn` those with no history yet.

    `elsewhere` is the volume of all other paths.
    """
    pair = _pairs(network)[flows.paths]
    affected = np.flatnonzero(np.isin(pair, pair[flows.closed.any(axis=1)]))
    found, busy = [], _any(flows.values, 0) | (elsewhere > 0)  # a day on which nothing flows anywhere shows no detour
    for _, members in pd.Series(affected).groupby(pair[affected]):
        part = flows.of(members.to_numpy())
        ids = [network.ids[network.n_aggregates + path] for path in part.paths]
        births = np.array([starts.get(path, -1) for path in part.paths.tolist()])
        found += _restate_pair(config, part, ids, births, np.isin(part.paths, list(newborn)), busy)
        flows.put(members.to_numpy(), part)
    return found


def _restate_pair(
    config: Config, pair: Flows, ids: list[str], births: Ints, silent: Mask, busy: Mask
) -> list[Observed]:
    """In stretches, each with one set of closed paths. Returns what was seen since the pair was last all open."""
    periods, season = pair.values.shape[1], config.season
    changes = np.flatnonzero(_any(pair.closed[:, 1:] != pair.closed[:, :-1], 0)) + 1
    edges = sorted({0, periods, *changes.tolist(), *births[(births > 0) & (births < periods)].tolist()})
    observed: dict[bytes, Observed] = {}
    for start, end in pairwise(edges):
        closed = pair.closed[:, start]
        seen = np.flatnonzero(_any(~np.isnan(pair.values[:, : start * closed.any()]), 0))
        stop = int(seen[-1]) + 1 if len(seen) else 0
        before = _reference(config, pair, stop)
        # A new path has no before. It takes part once it is closed or has values of its own.
        blank = ~_any(~np.isnan(before), 1)
        new = (births >= 0) & (births <= start) & blank & (closed | ~silent)
        if not (closed & (_any(before, 1) | new)).any():
            observed.clear()
            continue
        members = (births <= start) & (~silent | new | ~blank)
        cells, shut, before = (members, slice(start, end)), closed[members], before[members]
        carried = _carried(config, pair.values[cells], shut, _any(before, 1))
        total, shares = carried.sum(axis=0), shares_by_phase(before, stop - before.shape[1], season)
        if new.any():
            shares = _with_newcomers(shares, new[members], np.nansum(np.abs(before), axis=0), total)
        taken = _taken(config, carried, shut, start)
        timed = np.where(busy[start:end], carried, np.nan)
        if _stayed_away(config, timed, shut, before, start - stop, ~_any(pair.values[:, seen], 0)):
            demand, taken = np.where(shut[:, None], np.nan, carried), shares * ~shut[:, None]
        else:
            demand = shares[:, np.arange(start, end) % season] * np.where(shut.all() & (total == 0), np.nan, total)
        pair.values[cells], pair.delivered[cells] = demand, carried
        pair.restated[cells], pair.unobserved[cells] = True, np.isnan(demand)
        if taken is not None:
            ahead = taken[:, (periods + np.arange(config.horizon)) % season]
            observed[closed.tobytes()] = Observed(list(compress(ids, members)), shut.tolist(), ahead.tolist(), end - 1)
    return list(observed.values())


def _reference(config: Config, pair: Flows, stop: int) -> Floats:
    """The periods before `stop`. A path that was unobserved in all of them has its last known level."""
    before = pair.values[:, max(stop - config.enough_periods, 0) : stop].copy()
    for path in np.flatnonzero(~_any(~np.isnan(before), 1) & _any(pair.unobserved[:, :stop][:, -1:], 1)):
        known = pair.values[path, :stop][~np.isnan(pair.values[path, :stop])]
        before[path] = known[-config.enough_periods :].mean() if len(known) else np.nan
    return before


def _stayed_away(config: Config, carried: Floats, closed: Mask, before: Floats, gap: int, quiet: Mask) -> bool:
    """Whether the open paths plainly took over none of the flow.

    `before` ends `gap` periods earlier, and `quiet` has the earlier silences of the pair.
    """
    known = np.flatnonzero(~np.isnan(carried.sum(axis=0)))
    totals = carried[:, known].sum(axis=0)
    if not len(known) or _any(carried[closed], 0).any() or not before.size:
        return False
    if not totals.any():
        return _unusual(config, quiet, len(known))
    means = np.nansum(before, axis=1, keepdims=True) / np.maximum((~np.isnan(before)).sum(axis=1, keepdims=True), 1)
    cycle = config.season if before.shape[1] >= 2 * config.season else 1
    table = np.where(np.isnan(before), means, before)[:, before.shape[1] % cycle :].reshape(len(before), -1, cycle)
    usual, turns = table.mean(axis=1)[:, (known + gap) % cycle], table.shape[1]
    displaced, gain = usual[closed].sum(axis=0).mean(), (totals - usual[~closed].sum(axis=0)).mean()
    spread = table.sum(axis=0).var(axis=0).mean() * turns / max(turns - 1, 1)
    doubt = 3 * math.sqrt(spread / len(known) + spread / turns / min(len(known), cycle))
    return bool(abs(gain) < min(max(TAKEN_OVER * displaced, doubt), displaced / 2) and displaced > doubt)


def _carried(config: Config, values: Floats, closed: Mask, usual: Mask) -> Floats:
    """An empty cell is zero on a path that is closed or out of use, and missing on the others."""
    used = np.maximum.accumulate(np.nan_to_num(values) != 0, axis=1) | usual[:, None]
    trailing = np.maximum.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1] == 0
    ended = trailing & (trailing.sum(axis=1, keepdims=True) >= patience(config))
    # Where the pair has no value at all, its flow may have taken a route that nobody reports.
    told = ~np.isnan(values).all(axis=0)
    return np.where(np.isnan(values) & told & (closed[:, None] | ~used | ended), 0.0, values)


def _with_newcomers(shares: Floats, new: Mask, before: Floats, total: Floats) -> Floats:
    """They share what the pair carries beyond its earlier level."""
    level = np.abs(total[~np.isnan(total)])
    kept = min(before.mean() / level.mean(), 1.0) if len(before) and level.any() else float(before.any())
    return np.where(new[:, None], (1 - kept) / new.sum(), shares * kept)


def _taken(config: Config, carried: Floats, closed: Mask, start: int) -> Floats | None:
    """The shares (path × phase) of the latest periods, since the last with flow on a closed path if there are such."""
    telling = np.flatnonzero(np.nan_to_num(np.abs(carried).sum(axis=0)))
    if not len(telling):
        return None
    left = _any(carried[closed][:, telling], 0)
    since = telling[-_leading(left[::-1] == left[-1])]
    columns = np.arange(max(since, telling[-1] + 1 - config.enough_periods), telling[-1] + 1)
    window = np.where(np.isnan(carried[:, columns]).any(axis=0), np.nan, carried[:, columns])
    return shares_by_phase(window, start + int(columns[0]), config.season)
