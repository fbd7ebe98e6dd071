"""One horizon's problem, in the adjustments x = y − ŷ, and what a solver answers."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats
from flowrec.losses import Loss
from flowrec.solvers.equations import Equations

# An equation holds when it is off by less than this share of the largest value.
COHERENT = 1e-10


class Status(StrEnum):
    """From best to worst. All but the last are coherent (or within ε) and within bounds."""

    SOLVED = "solved"
    RELAXED = "relaxed"
    LOCAL_OPTIMUM = "local_optimum"
    TIME_LIMIT = "time_limit"
    NOT_CONVERGED = "not_converged"


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights · loss(x) subject to C x + offset = 0 and lower ≤ x ≤ upper.

    With `factors` U the loss is ℓ2 with covariance diag(1 / weights) + U Uᵀ.
    """

    equations: Equations
    loss: Loss
    weights: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    magnitude: float  # of the forecasts themselves
    factors: Floats | None = None
    breach: float = 0.0  # how far the forecasts are beyond the limits of constraints that lie outside `equations`

    @cached_property
    def scale(self) -> float:
        """The size of adjustment that the problem calls for."""
        return float(max(np.abs(self.offset).max(initial=0), self.lower.max(), -self.upper.min(), self.breach))

    @property
    def rounding(self) -> float:
        return 1e-14 * max(self.magnitude, self.scale)

    @property
    def target(self) -> Floats:
        """The right-hand side that goes with `equations.matrix`, in units of `scale`."""
        return self.equations.fold @ -self.offset / self.scale

    def residual(self, x: Floats) -> Floats:
        return self.equations.residual(x) + self.offset

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def settle(self, x: Floats) -> Floats:
        """x with the aggregates summed afresh, and all within bounds."""
        x = self.clip(x)
        x[: self.equations.m] -= self.residual(x)
        return self.clip(x)

    def coherent(self, x: Floats) -> bool:
        return bool(np.abs(self.residual(x)).max(initial=0) <= COHERENT * max(self.magnitude, self.scale))

    def objective(self, x: Floats) -> float:
        if not self.loss.convex:  # these losses jump at zero, so rounding must not count as a move
            x = np.where(np.abs(x) <= 1e-9 * self.scale + self.rounding, 0.0, x)
        counted = self.weights > 0
        return float(self.weights[counted] @ self.loss.value(x[counted]))


@dataclass(frozen=True)
class Answer:
    x: Floats
    status: Status
    iterations: int
    objective: float
    gap: float = 0.0  # by how much the objective may exceed the optimum
    # Where no bound holds a series, weight · slope + Cᵀ multipliers + shift is zero.
    multipliers: Floats | None = None
    shift: Floats | float = 0.0
    row_prices: Floats | None = None  # of constraints that lie outside the equations
