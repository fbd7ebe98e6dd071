"""Stretches of zeros too long to be chance: a series had not started, had paused, or has stopped."""

import numpy as np

from flowrec.arrays import Floats, Mask

SURPRISE = 12.0  # minus the logarithm of the chance of such a stretch
SHORTEST = 4  # periods


def idle(values: Floats, season: int, excused: Mask | bool = False) -> Mask:
    """A stretch after the first flow must last a season, or it may be part of one. Excused periods do not count."""
    flows, found = np.nan_to_num(values) != 0, np.zeros(values.shape, dtype=bool)
    counted = (values == 0) & ~np.broadcast_to(excused, values.shape)
    rows = np.flatnonzero((counted.sum(axis=1) >= SHORTEST) & (flows.sum(axis=1) > 1))
    flows, counted = flows[rows], counted[rows]
    started, lasting = np.maximum.accumulate(flows, axis=1), np.maximum.accumulate(flows[:, ::-1], axis=1)[:, ::-1]
    zeros = (counted & started & lasting).sum(axis=1, keepdims=True)
    chance = (zeros + 2) / (zeros + 2 + flows.sum(axis=1, keepdims=True))
    length = _since(flows, counted) + _since(flows[:, ::-1], counted[:, ::-1])[:, ::-1] - counted
    long = length >= np.where(started, max(season, SHORTEST), SHORTEST)
    found[rows] = (values[rows] == 0) & long & (-length * np.log(chance) > SURPRISE)
    return found


def _since(flows: Mask, counted: Mask) -> Floats:
    sums = counted.cumsum(axis=1)
    return np.asarray(sums - np.maximum.accumulate(sums * flows, axis=1))
