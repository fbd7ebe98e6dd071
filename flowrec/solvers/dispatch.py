"""Takes all horizons to the solver that suits them, and puts the answers together."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.losses import L0, L2, Loss, Smooth, Steps
from flowrec.solvers import certificate, conic, diagnosis, linear, nonconvex, smooth
from flowrec.solvers.equations import Equations
from flowrec.solvers.gram import conjugate_gradients
from flowrec.solvers.kernels import largest
from flowrec.solvers.problem import COHERENT, Answer, Problem, Status
from flowrec.solvers.projection import Projector
from flowrec.solvers.side_constraints import Sides
from flowrec.solvers.threads import each, serial_blas, small


class Unsolvable(Exception):
    """These rows conflict, or are undetermined, in this column. The caller knows their names."""

    def __init__(self, infeasible: bool, rows: Ints, column: int) -> None:
        self.infeasible, self.rows, self.column = infeasible, rows, column


@dataclass(frozen=True)
class Solution:
    """Values as series × column, and one entry per column in the rest."""

    values: Floats
    status: list[Status]
    objective: Floats
    iterations: Ints
    gap: Floats
    incoherence: Floats
    distance: Floats
    prices: Floats  # of the bounds, and then of any `Sides`; it has no rows unless the solver is `priced`


@dataclass(frozen=True)
class Solver:
    """One structure, loss and weighting. Keep it to keep its factorisation."""

    equations: Equations
    weights: Floats
    factors: Floats | None = None
    loss: Loss = L2
    flow: bool = False
    epsilon: float = 0.0
    seconds: float = 60.0  # for each column of a mixed-integer problem
    priced: bool = False
    _variants: dict[bytes, "Solver"] = field(default_factory=dict, init=False, repr=False, compare=False)

    def solve(self, base: Floats, lower: Floats, upper: Floats, sides: Sides | None = None) -> Solution:
        """`base` has NaN for a missing forecast. A bound has one column, or as many as `base`.

        `sides` are for a solver that is `plain` and has no factors, with no forecast missing.
        """
        with serial_blas((self.factors is None or small(self.factors)) and self.equations.dense_order < 2_500):
            return self._complete(base, lower, upper, sides) if sides else self._by_pattern(base, lower, upper)

    @property
    def plain(self) -> bool:
        """Whether it is a projection."""
        return self.loss == L2 and not self.flow and bool(self.weights.all())

    def cost(self, moves: Floats) -> Floats:
        """The objective of each column of adjustments. NaN stands for a missing forecast."""
        weights, moves = self.weights[:, None] * ~np.isnan(moves), np.nan_to_num(moves)
        if not self.loss.convex:  # these losses jump at zero, so rounding must not count as a move
            moves = np.where(np.abs(moves) <= 1e-9 * np.abs(moves).max(initial=1.0), 0.0, moves)
        total = np.einsum("ij,ij->j", weights, self.loss.value(moves))
        if (U := self.factors) is not None:
            for columns in alike(weights.T):
                own = weights[:, columns[:1]]
                pull = U.T @ (own * moves[:, columns])
                scores = np.linalg.solve(np.eye(U.shape[1]) + U.T @ (own * U), pull)
                total[columns] -= np.einsum("ij,ij->j", pull, scores)
        return np.asarray(total)

    def _by_pattern(self, base: Floats, lower: Floats, upper: Floats) -> Solution:
        missing = np.isnan(base)
        if self.weights.all() and not missing.any():
            return self._complete(base, lower, upper)
        groups, parts = alike(missing.T), []
        for columns in groups:
            try:
                parts.append(self._incomplete(*(_columns(a, columns) for a in (base, lower, upper))))
            except Unsolvable as error:
                raise Unsolvable(error.infeasible, error.rows, columns[error.column]) from None
        order = np.argsort(np.concatenate(groups))
        joined = {name: np.hstack([vars(part)[name] for part in parts])[..., order] for name in vars(parts[0])}
        return Solution(**{**joined, "status": list(map(Status, joined["status"]))})  # type: ignore[arg-type]

    def _incomplete(self, base: Floats, lower: Floats, upper: Floats) -> Solution:
        """Columns that miss the same series. Those lose their weight; unbounded aggregates among them go."""
        C, missing = self.equations, np.isnan(base[:, 0])
        weights = np.where(missing, 0.0, self.weights)
        free = diagnosis.undetermined(C, (weights > 0) | (lower == upper).all(axis=1))
        if missing[free].any():
            raise Unsolvable(False, free[missing[free]], 0)
        base = np.where(missing[:, None], np.clip(0.0, lower, upper), base)
        base[: C.m] = np.where(missing[: C.m, None], C.sums(base[C.m :]), base[: C.m])

        low, high = self._binding(lower, upper)
        kept = (weights > 0) | np.isfinite(low).any(axis=1) | np.isfinite(high).any(axis=1)
        kept[C.m * C.droppable :] = True
        key = missing.tobytes() + kept.tobytes()
        if key not in self._variants:
            factors = None if self.factors is None else (self.factors * ~missing[:, None])[kept]
            self._variants.clear()
            equations = C if kept.all() else C.only(kept[: C.m])
            self._variants[key] = replace(self, equations=equations, weights=weights[kept], factors=factors)
        try:
            part = self._variants[key]._complete(base[kept], lower[kept], upper[kept])
        except Unsolvable as error:
            raise Unsolvable(True, np.flatnonzero(kept)[error.rows], error.column) from None
        if kept.all():
            return part
        base[kept], prices = part.values, np.zeros(base.shape if self.priced else part.prices.shape)
        if self.priced:
            prices[kept] = part.prices
        dropped = C.A[~kept[: C.m]]
        base[~kept] = np.clip(dropped @ base[C.m :], lower[~kept], upper[~kept])
        # The dropped rows carry the bottom series' distance, magnified by at most ‖A‖₂ ≤ ‖A‖_F.
        return replace(part, values=base, distance=part.distance * np.sqrt(1 + dropped.power(2).sum()), prices=prices)

    def _binding(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds less those on aggregates that the bottom series' own bounds imply."""
        C, m = self.equations, self.equations.m
        if not (np.isfinite(lower[:m]).any() or np.isfinite(upper[:m]).any()):
            return lower, upper
        lower, upper = np.broadcast_arrays(lower, upper)
        least, most = C.extremes(lower[m:], upper[m:])
        for short, bound in ((upper[:m] - least, least), (most - lower[:m], most)):
            for row, column in np.argwhere(short < -COHERENT * np.abs(bound))[:1]:
                raise Unsolvable(True, np.append(row, m + C.A[row].indices), column)
        return (
            np.concatenate([np.where(lower[:m] <= least, -np.inf, lower[:m]), lower[m:]]),
            np.concatenate([np.where(upper[:m] >= most, np.inf, upper[:m]), upper[m:]]),
        )

    @cached_property
    def _projector(self) -> Projector:
        counted = self.weights > 0
        if counted.all():
            return Projector(self.equations, 1 / self.weights, self.factors)
        # A series without weight gets a small one, and `Projector.recentred` removes its pull.
        least = self.weights[counted].min() if counted.any() else 1.0
        return Projector(self.equations, 1 / np.where(counted, self.weights, least / 1e4), self.factors)

    def _complete(self, base: Floats, lower: Floats, upper: Floats, sides: Sides | None = None) -> Solution:
        C, width = self.equations, base.shape[1]
        low, high = self._binding(lower, upper)
        offset = C.residual(base)
        magnitude = np.maximum(largest(base), largest(offset))
        plain = self.plain
        bounded = np.asarray(np.isfinite(low).any(axis=1) | np.isfinite(high).any(axis=1))
        epsilon = self.epsilon if plain and self.factors is None and not (sides or bounded[: C.m].any()) else 0.0

        x, multipliers, left, steps = self._start(offset, magnitude, 0.0 if bounded.any() else epsilon)
        objective = np.einsum("ij,ij->j", multipliers, offset)
        settled = np.full(width, plain) & (largest(left) <= np.maximum(10 * COHERENT * magnitude, epsilon))
        if bounded.any():
            moved = base + x
            settled &= ~((moved < low) | (moved > high)).any(axis=0)
        if sides:
            settled &= ~sides.broken(base + x)
        prices = np.zeros(((len(base) + (len(sides.lower) if sides else 0)) * self.priced, width))

        def solve_column(column: int) -> Answer:
            at = base[:, column]
            least, most = (_columns(bound, [column])[:, 0] - at for bound in (low, high))
            problem = Problem(
                C, self.loss, self.weights, offset[:, column].copy(), least, most, magnitude[column], self.factors
            )
            if sides:
                problem, answer = sides.solve(problem, self._projector, multipliers[:, column].copy(), at, column)
            else:
                answer = self._answer(problem, x[:, column].copy(), multipliers[:, column].copy(), epsilon, column)
            if self.priced:
                own = certificate.prices(problem, answer)
                prices[:, column] = own if answer.row_prices is None else np.append(own, answer.row_prices)
            return replace(answer, multipliers=None, shift=0.0)

        status, iterations, gap = [Status.SOLVED] * width, np.full(width, steps), np.zeros(width)
        todo = np.flatnonzero(~settled).tolist()
        # Tiny problems are not worth a thread, huge factors not a copy each, and a user's loss may not be safe.
        threaded = C.entries > 20_000 and C.dense_order < 8_000 and not isinstance(self.loss, Smooth)
        for column, answer in zip(todo, each(solve_column, todo, threaded), strict=True):
            x[:, column], objective[column], gap[column] = answer.x, answer.objective, answer.gap
            status[column], iterations[column] = answer.status, answer.iterations

        values = np.add(x, base, out=x)
        incoherence = self._sum_up(values, (lower, upper) if bounded.any() else None, epsilon)
        distance = np.zeros(width)
        if epsilon:
            # The gap is at most Σ residual² · weight, and bounds the squared weighted distance.
            distance = np.sqrt(self.weights[: C.m] @ incoherence**2 / self.weights.min())
            status = [Status.RELAXED if one is Status.SOLVED else one for one in status]
            values[: C.m] = np.clip(values[: C.m], lower[: C.m], upper[: C.m])
            incoherence = C.residual(values)
        if epsilon and settled.any():
            objective = self.weights @ (values - base) ** 2
        return Solution(values, status, objective, iterations, gap, largest(incoherence), distance, prices)

    def _start(self, offset: Floats, magnitude: Floats, epsilon: float) -> tuple[Floats, Floats, Floats, int]:
        """The unbounded ℓ2 solution; within ε it needs no factorisation."""
        C, projector = self.equations, self._projector
        if epsilon:
            diagonals = np.split(projector.variance, [C.m])
            multipliers, steps = conjugate_gradients(C.A, diagonals[0], diagonals[1], offset, 0.99 * epsilon, 1000)
            x = projector.adjustment(multipliers)
            left = C.residual(x) + offset
            if (largest(left) <= epsilon).all():
                return x, multipliers, left, steps
        return *projector.project(offset, COHERENT * magnitude), 1

    def _sum_up(self, values: Floats, bounds: tuple[Floats, Floats] | None, epsilon: float) -> Floats:
        """Makes the bounds exact and, unless relaxed, the aggregates sums. Returns C y."""
        m = self.equations.m
        if bounds:
            np.clip(values[m:], bounds[0][m:], bounds[1][m:], out=values[m:])
        sums = self.equations.sums(values[m:])
        if not epsilon:
            values[:m] = np.clip(sums, bounds[0][:m], bounds[1][:m]) if bounds else sums
        return np.subtract(values[:m], sums, out=sums)

    def _answer(self, problem: Problem, start: Floats, multipliers: Floats, epsilon: float, column: int) -> Answer:
        if isinstance(self.loss, Smooth):
            self.loss.validate(problem.scale)
        if problem.scale <= problem.rounding:  # coherent already
            rest = np.zeros_like(start)
            return Answer(rest, Status.SOLVED, 0, problem.objective(rest))
        if not self.weights.any():
            problem = replace(problem, weights=np.ones_like(self.weights))
        answer = self._first_choice(problem, start, multipliers, epsilon)
        if answer.status is Status.NOT_CONVERGED:
            if len(rows := diagnosis.conflict(problem)):
                raise Unsolvable(True, rows, column)
            if not self.flow and conic.form_of(self.loss):
                second = conic.solve(problem, start)
                return second if second.status is Status.SOLVED else answer
            if self.flow and self.loss != L2 and not self.loss.rates and answer.x.any():
                return smooth.solve(problem, answer.x)  # Clarabel's power cones stall just short of the optimum
        return answer

    def _first_choice(self, problem: Problem, start: Floats, multipliers: Floats, epsilon: float) -> Answer:
        if self.flow:
            return conic.solve(problem, start)
        if self.loss == L2 and self.weights.all():
            return self._projector.bounded(problem, multipliers, 0.99 * epsilon)
        if self.loss == L2:
            return self._projector.recentred(problem, multipliers)
        if self.loss.rates:
            return linear.solve(problem)
        if self.loss.convex:
            return smooth.solve(problem, start)
        if self.loss == L0 or isinstance(self.loss, Steps):
            return nonconvex.solve_integer(problem, self.seconds)
        return nonconvex.solve_concave(problem)


def _columns(array: Floats, columns: list[int]) -> Floats:
    return array if array.shape[1] == 1 else array[:, columns]


def alike(rows: Floats | Mask) -> list[list[int]]:
    """The numbers of the rows, grouped where they are equal."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(row.tobytes(), []).append(number)
    return list(groups.values())
