"""ℓ2 under side constraints, lower ≤ B y ≤ upper, by Newton steps on the dual that add nothing to the factor.

Each constraint has a multiplier λ, positive at its upper limit and negative at its lower. A step eliminates the
equations' multipliers, and solves exactly for the λ of the constraints that bind or are broken: a small dense problem.
"""

import threading
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from flowrec.arrays import Floats, Ints, Mask
from flowrec.solvers.equations import Equations
from flowrec.solvers.kernels import kernel
from flowrec.solvers.nested import Solve
from flowrec.solvers.newton import search
from flowrec.solvers.problem import Answer, Problem, Status
from flowrec.solvers.projection import Projector

MOST_STEPS = 60
MOST_ROWS = 2_500


class Rows:
    """B, and the columns of C that it meets."""

    def __init__(self, matrix: sparse.csr_matrix, equations: Equations) -> None:
        self.matrix, self.touched = matrix, np.unique(matrix.indices)
        self.narrow, self._lock = matrix[:, self.touched].tocsr(), threading.Lock()
        self._meeting = sparse.vstack([equations.columns(self.touched), self.narrow.tocsc()], format="csc")
        self.across, self.squares = self.narrow.T.tocsr(), self.narrow.power(2)
        self._free: tuple[Floats, Floats, Floats] | None = None

    def reduced(self, rows: Ints, diagonal: Floats, solve: Solve) -> tuple[Floats, Floats, Floats]:
        """E = C D Bᵀ, G⁻¹ E and B D Bᵀ − Eᵀ G⁻¹ E, for these rows of B."""
        B, own, meeting = self.narrow, diagonal[self.touched], self._meeting
        both = _times(
            meeting.indptr, meeting.indices, meeting.data, B.indptr, B.indices, B.data, own, rows, meeting.shape[0]
        )
        coupling, square = both[: -B.shape[0]], both[-B.shape[0] :][rows]
        solved = solve(coupling) if coupling.size else coupling
        return coupling, solved, square - coupling.T @ solved

    def unbounded(self, projector: Projector) -> tuple[Floats, Floats, Floats]:
        """As `reduced` for all rows where no bound binds, which is the same for every horizon."""
        with self._lock:
            rows = np.arange(self.matrix.shape[0])
            self._free = self._free or self.reduced(rows, projector.variance, projector.diagonal)
        return self._free[0], self._free[1], self._free[2].copy()


@dataclass(frozen=True)
class Sides:
    rows: Rows
    lower: Floats  # constraint × column
    upper: Floats

    def broken(self, values: Floats) -> Mask:
        sums = self.rows.matrix @ values
        return np.asarray(((sums < self.lower) | (sums > self.upper)).any(axis=0))

    def solve(
        self, problem: Problem, projector: Projector, multipliers: Floats, base: Floats, column: int
    ) -> tuple[Problem, Answer]:
        """One horizon, from the multipliers of its unbounded solution."""
        sums = self.rows.matrix @ base
        low, high = self.lower[:, column] - sums, self.upper[:, column] - sums
        problem = replace(problem, breach=max(low.max(), -high.min()))
        return problem, _ascend(problem, projector, self.rows, low, high, multipliers)


def _ascend(problem: Problem, projector: Projector, B: Rows, low: Floats, high: Floats, multipliers: Floats) -> Answer:
    C, variance = problem.equations, projector.variance

    def respond(g: Floats) -> tuple[Floats, Floats]:
        free = -variance * g
        x = problem.clip(free)
        return x, variance * (x == free)

    tolerance = max(1e-13 * problem.scale, problem.rounding / 10)
    acceptable = max(1e-10 * problem.scale, problem.rounding)
    softness, prices = B.squares @ variance[B.touched], np.zeros(len(low))
    g = C.spread(multipliers)
    (x, yields), previous, damping = respond(g), np.inf, 1e-3
    for step in range(MOST_STEPS + 1):
        residual, sums = problem.residual(x), B.narrow @ x[B.touched]
        off = sums - np.clip(sums + softness * prices, low, high)
        size = max(np.abs(residual).max(initial=0), np.abs(off).max())
        if size <= tolerance or previous / 2 < size <= acceptable or step == MOST_STEPS:
            break
        ridge = np.clip(damping * size / problem.scale, 1e-12, 1)
        if yields.all():
            rows, solve = np.arange(len(low)), projector.diagonal
            coupling, solved, curvature = B.unbounded(projector)
            ridge *= 1e-4
        else:
            diagonal, rows = yields.copy(), np.flatnonzero((prices != 0) | (off != 0))
            np.maximum(diagonal[: C.m], ridge * variance[: C.m], out=diagonal[: C.m])
            coupling, solved, curvature = B.reduced(rows, diagonal, solve := C.factor(diagonal))
        direction, before = solve(residual[:, None])[:, 0], prices[rows]
        curvature.flat[:: len(rows) + 1] += max(ridge, 1e-11) * softness[rows]
        reached = sums[rows] - coupling.T @ direction
        after = _prices(curvature, reached, low[rows], high[rows], before, tolerance)
        direction -= solved @ (after - before)
        moves = np.zeros(len(low))
        moves[rows] = after - before
        change = C.spread(direction)
        change[B.touched] += B.across @ moves
        rise = float(direction @ residual) + _gain(before, after, sums[rows], low[rows], high[rows])
        if (found := search(respond, g, change, x, rise, longest=1.0)) is None:
            break
        length, x, yields = found
        damping = np.clip(damping * (10 if length < 0.1 else 0.3 if length == 1 else 1), 1e-9, 1e3)
        multipliers, g, previous = multipliers + length * direction, g + length * change, size
        prices[rows] = (1 - length) * before + length * after
    status, shift = Status.SOLVED if size <= acceptable else Status.NOT_CONVERGED, 2 * (B.matrix.T @ prices)
    prices[np.abs(softness * prices) <= acceptable] = 0
    return Answer(x, status, step, float(x**2 @ (1 / variance)), 0.0, 2 * multipliers, shift, 2 * prices)


def _gain(before: Floats, after: Floats, sums: Floats, low: Floats, high: Floats) -> float:
    """What the change of λ adds to the dual while the sums stay as they are."""
    total = 0.0
    for part, limit in ((np.maximum, high), (np.minimum, low)):
        change = part(after, 0) - part(before, 0)
        total += float(change[change != 0] @ (sums - limit)[change != 0])
    return total


def _prices(curvature: Floats, sums: Floats, low: Floats, high: Floats, start: Floats, tolerance: float) -> Floats:
    """The λ at which sums − curvature · (λ − start) is within the limits, and on one wherever λ is not zero.

    Sweeps over single multipliers find which are zero, and one linear solve then settles the others.
    """
    prices, sums = start.copy(), sums.copy()
    for _ in range(100):
        if _sweep(curvature, sums, low, high, prices, 4) <= tolerance:
            break
        while len(held := np.flatnonzero(prices)):
            own = prices[held]
            excess = sums[held] - np.where(own > 0, high[held], low[held])
            block = (lines := curvature[held]).take(held, axis=1)
            _, step, failed = lapack.dposv(block.T, excess)
            if failed:
                break
            turning = (own * (own + step) < 0) & (low[held] < high[held])
            lengths = np.where(turning, -own / np.where(turning, step, 1), 1)
            moved = np.where(turning & (lengths == lengths.min()), 0, own + lengths.min() * step)
            if turning.any():  # all that would change sign may stop at zero together, if that gains more
                ends = moved - own, np.where(turning, 0, own + step) - own
                moved = own + max(ends, key=lambda one: one @ (excess - block @ one / 2))  # noqa: B023
            sums -= (moved - own) @ lines
            prices[held] = moved
            if not turning.any():
                break
    return prices


@kernel
def _sweep(curvature: Floats, sums: Floats, low: Floats, high: Floats, prices: Floats, count: int) -> float:
    """Sets each multiplier in turn to its best, in place. Returns the most that a sum moved by its own."""
    most = 0.0
    for _ in range(count):
        for k in range(len(prices)):
            alone = sums[k] + curvature[k, k] * prices[k]
            price = (alone - min(max(alone, low[k]), high[k])) / curvature[k, k]
            change, prices[k] = price - prices[k], price
            if change != 0:
                most = max(most, abs(change) * curvature[k, k])
                for other in range(len(prices)):
                    sums[other] -= change * curvature[k, other]
    return most


@kernel
def _times(
    start: Ints,
    index: Ints,
    value: Floats,
    first: Ints,
    terms: Ints,
    factors: Floats,
    own: Floats,
    rows: Ints,
    count: int,
) -> Floats:
    """A matrix by columns, times a diagonal, times the transpose of some rows of another."""
    product = np.zeros((count, len(rows)))
    for place in range(len(rows)):
        for term in range(first[rows[place]], first[rows[place] + 1]):
            column = terms[term]
            for k in range(start[column], start[column + 1]):
                product[index[k], place] += value[k] * own[column] * factors[term]
    return product
