"""The compiled search behind `rounding`: it rounds each bottom series down or up, and then anneals.

The search lowers this cost of the integer flows, where a target is the fractional value that a series should be near:

    Σ (flow − target)² over the bottom series
    + Σ weight · (sum − target)² + PENALTY · (how far the sum is beyond its limits) over the aggregates.

The kernels take the summing matrix A by columns, as `start`, `index` and `value` (see `kernels`), and change two
tables in place: `aggregates` and `bottom`. Each has a row for each series, and the four columns named below.
"""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.kernels import kernel

# The columns of `aggregates`.
DEVIATION = 0  # the sum less its target
WEIGHT = 1
MIN_DEVIATION = 2
MAX_DEVIATION = 3

# The columns of `bottom`.
FLOW = 0
TARGET = 1
MIN_FLOW = 2
MAX_FLOW = 3

PENALTY = 1e4  # for each unit beyond a limit
PARTNER_TRIALS = 5  # for a move that does not pay alone
COOLING_RATE = 1.5  # the temperature reaches zero after two thirds of the moves
MIN_GAIN = 1e-9  # at zero temperature a move must save more than this

# Lehmer's generator (MINSTD), which always starts from the same state, so that the same input gives the same flows.
RANDOM_MULTIPLIER = 48_271
RANDOM_MODULUS = 2_147_483_647
PARTNER_SHIFT = 6  # one number picks both an aggregate and, without this many low bits, a series in it


@kernel
def _cost_of_move(
    start: Ints, index: Ints, value: Floats, aggregates: Floats, bottom: Floats, series: int, step: float
) -> float:
    """Returns by how much the cost would rise if this bottom series' flow changed by `step`."""
    cost = step * (2 * (bottom[series, FLOW] - bottom[series, TARGET]) + step)
    for k in range(start[series], start[series + 1]):
        row = index[k]
        low = aggregates[row, MIN_DEVIATION]
        high = aggregates[row, MAX_DEVIATION]
        before = aggregates[row, DEVIATION]
        after = before + step * value[k]
        further_beyond = max(low - after, after - high, 0.0) - max(low - before, before - high, 0.0)
        cost += aggregates[row, WEIGHT] * (after * after - before * before) + PENALTY * further_beyond
    return cost


@kernel
def _move(
    start: Ints, index: Ints, value: Floats, aggregates: Floats, bottom: Floats, series: int, step: float
) -> None:
    """Changes a bottom series' flow by `step`, and its aggregates with it."""
    bottom[series, FLOW] += step
    for k in range(start[series], start[series + 1]):
        aggregates[index[k], DEVIATION] += step * value[k]


@kernel
def round_greedily(start: Ints, index: Ints, value: Floats, aggregates: Floats, bottom: Floats) -> None:
    """Rounds each flow in turn down or up, whichever costs less."""
    for series in range(len(bottom)):
        down = np.floor(bottom[series, FLOW]) - bottom[series, FLOW]
        if down != 0:
            up = down + 1
            up_cost = _cost_of_move(start, index, value, aggregates, bottom, series, up)
            down_cost = _cost_of_move(start, index, value, aggregates, bottom, series, down)
            _move(start, index, value, aggregates, bottom, series, up if up_cost < down_cost else down)
            bottom[series, FLOW] = np.rint(bottom[series, FLOW])


@kernel
def anneal(
    start: Ints,
    index: Ints,
    value: Floats,
    row_start: Ints,
    row_series: Ints,
    aggregates: Floats,
    bottom: Floats,
    movable: Ints,
    n_moves: int,
    first_temperature: float,
) -> None:
    """Moves each `movable` series in turn by one: alone, or together with a partner from one of its aggregates.

    A move stays if it raises the cost by less than a random allowance, which falls to zero with the temperature.
    `row_start` and `row_series` are A's pattern by rows.
    """
    random = 1
    for move in range(n_moves):
        series = movable[move % len(movable)]
        random = (random * RANDOM_MULTIPLIER) % RANDOM_MODULUS
        temperature = first_temperature * max(1 - COOLING_RATE * move / n_moves, 0.0)
        allowance = -temperature * np.log(random / RANDOM_MODULUS) - MIN_GAIN

        # A flow at an end of its range moves inwards, and any other moves at random.
        flow = bottom[series, FLOW]
        goes_up = flow < bottom[series, MAX_FLOW] and (flow == bottom[series, MIN_FLOW] or (random & 1) == 1)
        step = 1.0 if goes_up else -1.0
        cost = _cost_of_move(start, index, value, aggregates, bottom, series, step)
        _move(start, index, value, aggregates, bottom, series, step)

        partner = -1
        partner_step = 0.0
        partner_cost = 0.0
        n_rows = np.int64(start[series + 1] - start[series])
        if cost >= allowance and n_rows:
            for _ in range(PARTNER_TRIALS):
                random = (random * RANDOM_MULTIPLIER) % RANDOM_MODULUS
                row = index[np.int64(start[series]) + random % n_rows]
                row_size = row_start[row + 1] - row_start[row]
                other = row_series[row_start[row] + (random >> PARTNER_SHIFT) % row_size]

                # A partner moves the opposite way if it can, and otherwise the same way.
                other_flow = bottom[other, FLOW]
                low = bottom[other, MIN_FLOW]
                high = bottom[other, MAX_FLOW]
                other_step = -step if low <= other_flow - step <= high else step
                if other != series and low <= other_flow + other_step <= high:
                    other_cost = _cost_of_move(start, index, value, aggregates, bottom, other, other_step)
                    if other_cost < partner_cost:
                        partner = other
                        partner_step = other_step
                        partner_cost = other_cost

        if cost + partner_cost >= allowance:
            _move(start, index, value, aggregates, bottom, series, -step)
        elif partner >= 0:
            _move(start, index, value, aggregates, bottom, partner, partner_step)
