"""Stretches of zeros too long to be chance: a series had not started, had paused, or has stopped."""

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.solvers.kernels import kernel

SURPRISE = 12.0  # minus the logarithm of the chance of such a stretch
SHORTEST = 4  # periods


def idle(values: Floats, season: int, excused: Mask | bool = False) -> Mask:
    """A stretch after the first flow must last a season, or it may be part of one. Excused periods do not count."""
    counted = (values == 0) & ~np.broadcast_to(excused, values.shape)
    return np.asarray(
        _idle(np.require(values, float, ["C", "W"]), np.ascontiguousarray(counted), max(season, SHORTEST))
    )


@kernel
def _idle(values: Floats, counted: Mask, lasting: int) -> Mask:
    found, width = np.zeros(values.shape, np.bool_), values.shape[1]
    ends, lengths = np.empty(width + 1, np.int64), np.empty(width + 1, np.int64)  # of the stretch before each flow
    for row in range(len(values)):
        own, flows, length, zeros = values[row], 0, 0, 0
        for period in range(width):
            flowing = abs(own[period]) > 0
            ends[flows], lengths[flows] = period, length
            zeros += length * flowing * (flows > 0)
            length, flows = (length + counted[row, period]) * (not flowing), flows + flowing
        ends[flows], lengths[flows] = width, length
        rarity = -np.log((zeros + 2) / (zeros + 2 + flows))
        for k in range(flows + 1 if flows > 1 else 0):
            if lengths[k] * rarity > SURPRISE and lengths[k] >= (lasting if k else SHORTEST):
                for period in range(ends[k - 1] if k else 0, ends[k]):
                    found[row, period] = own[period] == 0
    return found
