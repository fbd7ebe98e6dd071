"""Whole flows near given ones, at every level and within all limits.

Each bottom series goes down or up, whichever leaves the squared distance of all series smaller, so that what one loses
to rounding its neighbours make up. Annealed swaps improve on that. Where a limit is still broken, HiGHS mends it.
"""

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import SolverError
from flowrec.solvers.dispatch import Unsolvable
from flowrec.solvers.equations import Equations
from flowrec.solvers.kernels import kernel
from flowrec.solvers.linear import programme
from flowrec.solvers.threads import each

PENALTY = 1e4  # for each unit beyond a limit, beside the squared distances
SWEEPS, LEAST_MOVES = 6, 60_000  # moves tried for each bottom series, and at least
PARTNERS = 5  # that are tried for a swap
NEAR, REACH = 3_000, 12  # the bottom series that HiGHS may move at first, and how far


class Rounder:
    def __init__(self, equations: Equations, counted: Mask, seconds: float) -> None:
        """`counted` marks the aggregates that should stay close; the others only have limits."""
        self.equations, self.weights, self.seconds = equations, counted.astype(float), seconds
        self.A, self.columns = equations.A, equations.A.tocsc()
        self.exact = np.ones(equations.m, dtype=bool)  # the aggregates that are whole when their parts are
        self.exact[np.searchsorted(self.A.indptr, np.flatnonzero(self.A.data % 1), side="right") - 1] = False

    def __call__(
        self, values: Floats, lower: Floats, upper: Floats, start: Floats | None = None, quick: bool = False
    ) -> Floats:
        """The bottom series. With a `start` of whole flows, those stay unless a move brings a gain."""
        m, shape = self.equations.m, values.shape
        whole = np.append(self.exact, np.ones(shape[0] - m, dtype=bool))[:, None]
        lower, upper = (np.broadcast_to(bound, shape) for bound in (lower, upper))

        def one(column: int) -> Floats:
            own, slack = values[:, column], 1e-9 + 1e-12 * np.abs(values[:, column])
            low, high = lower[:, column] - slack, upper[:, column] + slack
            low, high = np.where(whole[:, 0], np.ceil(low), low), np.where(whole[:, 0], np.floor(high), high)
            try:
                if (low > high).any():
                    raise Unsolvable(True, np.flatnonzero(low > high), 0)
                return self._column(own[m:], low, high, None if start is None else start[m:, column], quick)
            except Unsolvable as error:
                raise Unsolvable(True, error.rows, column) from None

        return np.column_stack(each(one, range(shape[1]), self.A.nnz > 20_000)) + 0.0

    def _column(self, target: Floats, low: Floats, high: Floats, start: Floats | None, quick: bool) -> Floats:
        m, nearest = self.equations.m, target.round()
        target = np.where(np.abs(target - nearest) <= 1e-7, nearest, target)
        least, most = (np.clip(end(target), low[m:], high[m:]) for end in (np.floor, np.ceil))
        flows = np.clip(target if start is None else start.round(), least, most)
        moves = 2 * len(flows) if quick else max(SWEEPS * len(flows), LEAST_MOVES)
        self._search(flows, target, least, most, low, high, moves, 0.0 if quick or start is not None else 0.3)
        if self._broken(flows, low, high).any():
            flows = self._mended(flows, target, low, high)
            better = flows.copy()
            self._search(better, target, np.minimum(least, flows), np.maximum(most, flows), low, high, moves, 0.0)
            return flows if self._broken(better, low, high).any() else better
        return flows

    def _search(
        self,
        flows: Floats,
        target: Floats,
        least: Floats,
        most: Floats,
        low: Floats,
        high: Floats,
        moves: int,
        heat: float,
    ) -> None:
        m, sums, columns = self.equations.m, self.A @ target, self.columns
        state = np.column_stack([self.A @ flows - sums, self.weights, low[:m] - sums, high[:m] - sums])
        table = columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32), columns.data
        own = np.column_stack([flows, target, least, most])
        _round_each(*table, state, own)
        if len(movable := np.flatnonzero(least < most)):
            _anneal(*table, self.A.indptr, self.A.indices, state, own, movable, moves, heat)
        flows[:] = own[:, 0].round()

    def _broken(self, flows: Floats, low: Floats, high: Floats) -> Mask:
        sums = self.A @ flows
        return np.asarray((sums < low[: len(sums)]) | (sums > high[: len(sums)]))

    def _mended(self, flows: Floats, target: Floats, low: Floats, high: Floats) -> Floats:
        """By few changes: first to series near the broken limits, and then to all."""
        m, broken = self.equations.m, np.flatnonzero(self._broken(flows, low, high))
        least, most = self.equations.extremes(low[m:], high[m:])
        limited = np.flatnonzero((low[:m] > least) | (high[:m] < most))
        near = np.unique(self.A[broken].indices)
        near = near[np.argsort(-(np.abs(target[near] % 1 - 0.5) ** 2), kind="stable")[::-1][:NEAR]]
        same_side = np.where(target >= 0, 0, -np.inf), np.where(target < 0, 0, np.inf)
        every, sums = np.unique(self.A[limited].indices), self.A[limited] @ flows
        for series, reach, (bottom, top) in (
            (near, REACH, same_side),
            (every, np.inf, same_side),
            (every, np.inf, (-np.inf, np.inf)),
        ):
            rooms = np.minimum(high[m:], top) - flows, flows - np.maximum(low[m:], bottom)
            room = np.concatenate([one[series] for one in rooms]).clip(0, reach)
            away = np.concatenate([sign * (flows - target)[series] for sign in (1, -1)])
            block = self.A[limited][:, series]
            limits = low[limited] - sums, high[limited] - sums
            model = programme(sparse.hstack([block, -block]), 1.1 + away.clip(-1, 1), (0 * away, room), limits)
            model.changeColsIntegrality(len(room), np.arange(len(room), dtype=np.int32), np.ones(len(room), np.uint8))
            for name, value in {
                "time_limit": self.seconds,
                "mip_rel_gap": 0.3,
                "mip_feasibility_tolerance": 1e-9,
            }.items():
                model.setOptionValue(name, value)
            model.run()
            if len(series) and model.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
                found, steps = flows.copy(), np.round(model.getSolution().col_value).reshape(2, -1)
                found[series] += steps[0] - steps[1]
                if not self._broken(found, low, high).any():
                    return found
        if model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            raise SolverError("no whole flows within all limits were found in time; raise `time_limit`")
        raise Unsolvable(True, broken, 0)


# In the kernels, a row of `state` is an aggregate's distance from its target, its weight, and the limits of that
# distance. A row of `own` is a bottom series' flow, its target, and the least and most that it may be.
@kernel
def _cost(start: Ints, index: Ints, value: Floats, state: Floats, own: Floats, series: int, step: float) -> float:
    total = step * (2 * (own[series, 0] - own[series, 1]) + step)
    for k in range(start[series], start[series + 1]):
        row = index[k]
        before, low, high = state[row, 0], state[row, 2], state[row, 3]
        after = before + step * value[k]
        beyond = max(low - after, after - high, 0.0) - max(low - before, before - high, 0.0)
        total += state[row, 1] * (after * after - before * before) + PENALTY * beyond
    return total


@kernel
def _move(start: Ints, index: Ints, value: Floats, state: Floats, own: Floats, series: int, step: float) -> None:
    own[series, 0] += step
    for k in range(start[series], start[series + 1]):
        state[index[k], 0] += step * value[k]


@kernel
def _round_each(start: Ints, index: Ints, value: Floats, state: Floats, own: Floats) -> None:
    for series in range(len(own)):
        down = np.floor(own[series, 0]) - own[series, 0]
        if down != 0:
            up = _cost(start, index, value, state, own, series, down + 1) < _cost(
                start, index, value, state, own, series, down
            )
            _move(start, index, value, state, own, series, down + up)
            own[series, 0] = np.rint(own[series, 0])


@kernel
def _anneal(
    start: Ints,
    index: Ints,
    value: Floats,
    first: Ints,
    members: Ints,
    state: Floats,
    own: Floats,
    movable: Ints,
    moves: int,
    heat: float,
) -> None:
    """Moves each series in turn by one, alone or against another of one of its aggregates. The heat falls to none."""
    seed = 1
    for move in range(moves):
        series = movable[move % len(movable)]
        seed = (seed * 48_271) % 2_147_483_647
        allowed = -heat * max(1 - 1.5 * move / moves, 0.0) * np.log(seed / 2_147_483_647) - 1e-9
        step = 1.0 if own[series, 0] < own[series, 3] and (own[series, 0] == own[series, 2] or seed & 1) else -1.0
        cost = _cost(start, index, value, state, own, series, step)
        _move(start, index, value, state, own, series, step)
        count = np.int64(start[series + 1] - start[series])
        best, partner, other_step = 0.0, -1, 0.0
        for _ in range(PARTNERS if cost >= allowed and count else 0):
            seed = (seed * 48_271) % 2_147_483_647
            row = index[np.int64(start[series]) + seed % count]
            other = members[first[row] + (seed >> 6) % (first[row + 1] - first[row])]
            back = -step if own[other, 2] <= own[other, 0] - step <= own[other, 3] else step
            if other != series and own[other, 2] <= own[other, 0] + back <= own[other, 3]:
                gain = _cost(start, index, value, state, own, other, back)
                if gain < best:
                    best, partner, other_step = gain, other, back
        if cost + best >= allowed:
            _move(start, index, value, state, own, series, -step)
        elif partner >= 0:
            _move(start, index, value, state, own, partner, other_step)
