"""Finds integer flows near fractional ones, at every level and within all limits.

The *flows* are the values of the bottom series, and A sums them into the m aggregates. Each flow goes down or up,
whichever leaves the squared distance over all series smaller, so that what one loses to rounding its neighbours make
up. Annealed swaps improve on that (see `annealing`). If a limit is still broken, HiGHS mends it with few changes.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import SolverError
from flowrec.solvers import annealing, highs
from flowrec.solvers.bounds import Bounds
from flowrec.solvers.equations import MIN_THREADED_ENTRIES, Equations
from flowrec.solvers.kernels import SparseColumns
from flowrec.solvers.solution import Conflict
from flowrec.solvers.threads import map_in_threads

# Limits are widened by this much, and this share of the value, so that roundoff does not cost a whole unit.
ABSOLUTE_SLACK = 1e-9
RELATIVE_SLACK = 1e-12
NEARLY_INTEGER = 1e-7  # a target this close to an integer is that integer

# The moves that annealing tries.
MOVES_PER_SERIES = 6
MIN_MOVES = 60_000
QUICK_MOVES_PER_SERIES = 2
FIRST_TEMPERATURE = 0.3

# For mending.
MAX_NEARBY_SERIES = 3_000  # how many bottom series HiGHS may move at first
MAX_NEARBY_CHANGE = 12  # and how far
CHANGE_COST = 1.1  # per unit. Up to 1 is taken off for a change towards the target, and added for one away from it.
MENDING_GAP = 0.3  # HiGHS stops within this share of the cheapest changes


class _Column(NamedTuple):
    """What the flows of one column should be near, and must be within."""

    target: Floats  # (bottom series,)
    lower: Floats  # (series,), with the aggregates first
    upper: Floats


class _Freedom(NamedTuple):
    """What one attempt at mending may change."""

    series: Ints  # positions among the bottom series
    max_change: float
    keep_sign: bool  # whether each flow must stay on its target's side of zero


class Rounder:
    """Rounds tables under one set of equations."""

    def __init__(self, equations: Equations, stay_close: Mask, seconds: float) -> None:
        """`stay_close` marks the aggregates that should stay near their values. The others only have limits.

        `seconds` is the time limit for each attempt at mending.
        """
        self.equations = equations
        self.A = equations.A
        self.columns = SparseColumns.of(self.A)
        self.weights = stay_close.astype(float)
        self.seconds = seconds
        # An aggregate is an integer whenever the flows are, unless it has a fractional coefficient.
        self.is_integer = np.ones(equations.m + equations.p, dtype=bool)
        self.is_integer[np.searchsorted(self.A.indptr, np.flatnonzero(self.A.data % 1), side="right") - 1] = False

    def round(
        self, values: Floats, lower: Floats, upper: Floats, start: Floats | None = None, quick: bool = False
    ) -> Floats:
        """Returns integer flows as (bottom series, columns). Raises `Conflict` if none meet the limits.

        Args:
            values: (series, columns), coherent.
            lower, upper: (series, columns), or (series, 1).
            start: integer values to begin from, as (series, columns). They stay, as far as they are next to
                `values`, unless a move brings a gain.
            quick: whether to try only a few moves, and only those that bring a gain.
        """
        m = self.equations.m
        lower = np.broadcast_to(lower, values.shape)
        upper = np.broadcast_to(upper, values.shape)

        def round_column(number: int) -> Floats:
            try:
                column = self._prepare(values[:, number], lower[:, number], upper[:, number])
                return self._round_column(column, None if start is None else start[m:, number], quick)
            except Conflict as error:
                raise error.relocated(column=number) from None

        flows = np.column_stack(map_in_threads(round_column, range(values.shape[1]), self.A.nnz > MIN_THREADED_ENTRIES))
        flows += 0.0  # turns −0.0 into 0.0
        return flows

    def _prepare(self, values: Floats, lower: Floats, upper: Floats) -> _Column:
        """Tightens one column's limits to integers where its series will be integers."""
        slack = ABSOLUTE_SLACK + RELATIVE_SLACK * np.abs(values)
        lower = lower - slack
        upper = upper + slack
        lower = np.where(self.is_integer, np.ceil(lower), lower)
        upper = np.where(self.is_integer, np.floor(upper), upper)
        if (lower > upper).any():
            raise Conflict(np.flatnonzero(lower > upper), 0)

        target = values[self.equations.m :]
        nearest = target.round()
        return _Column(np.where(np.abs(target - nearest) <= NEARLY_INTEGER, nearest, target), lower, upper)

    def _round_column(self, column: _Column, start: Floats | None, quick: bool) -> Floats:
        """Searches among the integers next to each target, and mends the result if it breaks a limit."""
        m = self.equations.m
        least = np.clip(np.floor(column.target), column.lower[m:], column.upper[m:])
        most = np.clip(np.ceil(column.target), column.lower[m:], column.upper[m:])
        flows = np.clip(column.target if start is None else start.round(), least, most)
        n_moves = QUICK_MOVES_PER_SERIES * len(flows) if quick else max(MOVES_PER_SERIES * len(flows), MIN_MOVES)
        temperature = 0.0 if quick or start is not None else FIRST_TEMPERATURE
        flows = self._search(column, flows, (least, most), n_moves, temperature)
        if not self._broken_aggregates(column, flows).any():
            return flows

        mended = self._mend(column, flows)
        flow_range = (np.minimum(least, mended), np.maximum(most, mended))
        improved = self._search(column, mended, flow_range, n_moves, temperature=0.0)
        return mended if self._broken_aggregates(column, improved).any() else improved

    def _search(self, column: _Column, flows: Floats, flow_range: Bounds, n_moves: int, temperature: float) -> Floats:
        """Rounds the flows and anneals them, each within its range. The result may break an aggregate's limit."""
        m = self.equations.m
        least, most = flow_range
        target_sums = self.A @ column.target
        # The two tables have their columns in the order that `annealing` names.
        aggregates = np.column_stack(
            [self.A @ flows - target_sums, self.weights, column.lower[:m] - target_sums, column.upper[:m] - target_sums]
        )
        bottom = np.column_stack([flows, column.target, least, most])

        annealing.round_greedily(*self.columns, aggregates, bottom)
        movable = np.flatnonzero(least < most)
        if len(movable):
            by_rows = (self.A.indptr, self.A.indices)
            annealing.anneal(*self.columns, *by_rows, aggregates, bottom, movable, n_moves, temperature)
        return bottom[:, annealing.FLOW].round()

    def _broken_aggregates(self, column: _Column, flows: Floats) -> Mask:
        m = self.equations.m
        sums = self.A @ flows
        return np.asarray((sums < column.lower[:m]) | (sums > column.upper[:m]))

    def _mend(self, column: _Column, flows: Floats) -> Floats:
        """Changes few flows so that all limits hold. It tries series near the broken limits first, and then all."""
        m = self.equations.m
        broken = np.flatnonzero(self._broken_aggregates(column, flows))
        least, most = self.equations.implied_bounds(column.lower[m:], column.upper[m:])
        limited = np.flatnonzero((column.lower[:m] > least) | (column.upper[:m] < most))
        all_series = np.unique(self.A[limited].indices)
        attempts = (
            _Freedom(self._nearby_series(column, broken), MAX_NEARBY_CHANGE, keep_sign=True),
            _Freedom(all_series, np.inf, keep_sign=True),
            _Freedom(all_series, np.inf, keep_sign=False),
        )
        for freedom in attempts:
            model = self._mending_programme(column, flows, limited, freedom)
            model.run()
            if len(freedom.series) and highs.has_solution(model):
                rises, falls = np.round(model.getSolution().col_value).reshape(2, -1)
                mended = flows.copy()
                mended[freedom.series] += rises - falls
                if not self._broken_aggregates(column, mended).any():
                    return mended
        if highs.timed_out(model):
            raise SolverError("no whole flows within all limits were found in time; raise `time_limit`")
        raise Conflict(broken, 0)

    def _nearby_series(self, column: _Column, aggregates: Ints) -> Ints:
        """Lists bottom series of these aggregates, starting with those whose target is nearest to a half."""
        series = np.unique(self.A[aggregates].indices)
        decidedness = np.abs(column.target[series] % 1 - 0.5) ** 2
        most_decided_first = np.argsort(-decidedness, kind="stable")
        return series[most_decided_first[::-1][:MAX_NEARBY_SERIES]]

    def _mending_programme(self, column: _Column, flows: Floats, limited: Ints, freedom: _Freedom) -> highspy.Highs:
        """Builds a programme in integer rises and then falls, which keeps the `limited` aggregates within limits."""
        series = freedom.series
        target = column.target[series]
        lower = column.lower[self.equations.m + series]
        upper = column.upper[self.equations.m + series]
        if freedom.keep_sign:
            lower = np.maximum(lower, np.where(target >= 0, 0, -np.inf))
            upper = np.minimum(upper, np.where(target < 0, 0, np.inf))
        room = np.concatenate([upper - flows[series], flows[series] - lower]).clip(0, freedom.max_change)

        above_target = flows[series] - target
        cost = CHANGE_COST + np.concatenate([above_target, -above_target]).clip(-1, 1)

        rows = self.A[limited]
        sums = rows @ flows
        block = rows[:, series]
        row_bounds = (column.lower[limited] - sums, column.upper[limited] - sums)
        model = highs.linear_programme(sparse.hstack([block, -block]), cost, (np.zeros(len(room)), room), row_bounds)
        highs.require_integers(model, range(len(room)), self.seconds, MENDING_GAP)
        return model
