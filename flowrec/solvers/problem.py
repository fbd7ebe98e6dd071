"""One column's problem, and a method's answer to it.

A problem is stated in the adjustments x = y − ŷ, the reconciled values less the base forecasts. The values are
coherent when C y = 0, that is when C x + C ŷ = 0.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats
from flowrec.losses import Loss
from flowrec.solvers.equations import Equations

COHERENCE_TOLERANCE = 1e-10  # an equation holds if it is off by at most this share of the largest value
ROUNDOFF = 1e-14  # the share of the largest value that floating-point sums may get wrong
NEGLIGIBLE_MOVE = 1e-9  # an adjustment of at most this share of a problem's scale counts as none


class Status(StrEnum):
    """How a solve ended, from best to worst. All but the last are coherent (or within ε) and within bounds."""

    SOLVED = "solved"
    RELAXED = "relaxed"
    LOCAL_OPTIMUM = "local_optimum"
    TIME_LIMIT = "time_limit"
    NOT_CONVERGED = "not_converged"


def worst_status(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=list(Status).index)


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights · loss(x), subject to C x + offset = 0 and lower ≤ x ≤ upper.

    If there are `factors` U, the loss is ℓ2 under the covariance diag(1 / weights) + U Uᵀ.
    """

    equations: Equations  # C
    loss: Loss
    weights: Floats  # (series,), and zero for a series without a forecast
    offset: Floats  # (aggregates,): C ŷ, the incoherence of the base forecasts
    lower: Floats  # (series,): bounds on x, not on y
    upper: Floats
    magnitude: float  # the largest size of a base forecast or an offset
    factors: Floats | None = None  # (series, rank)
    breach: float = 0.0  # how far the base forecasts are beyond the limits of any side constraints

    @cached_property
    def scale(self) -> float:
        """The size of adjustment that the problem calls for: the most by which x = 0 breaks any condition."""
        return float(max(np.abs(self.offset).max(initial=0), self.lower.max(), -self.upper.min(), self.breach))

    @property
    def roundoff(self) -> float:
        """The size below which a difference may be floating-point error."""
        return ROUNDOFF * max(self.magnitude, self.scale)

    @property
    def negligible_move(self) -> float:
        return NEGLIGIBLE_MOVE * self.scale + self.roundoff

    @property
    def scaled_rhs(self) -> Floats:
        """The right-hand side that goes with `equations.folded_matrix`, in units of `scale`."""
        return self.equations.fold @ -self.offset / self.scale

    def residual(self, x: Floats) -> Floats:
        """Returns the incoherence that x leaves in each aggregate."""
        return self.equations.residual(x) + self.offset

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def repair(self, x: Floats) -> Floats:
        """Returns x within its bounds, with the aggregates summed afresh as far as their bounds allow."""
        x = self.clip(x)
        x[: self.equations.m] -= self.residual(x)
        return self.clip(x)

    def is_coherent(self, x: Floats) -> bool:
        incoherence = np.abs(self.residual(x)).max(initial=0)
        return bool(incoherence <= COHERENCE_TOLERANCE * max(self.magnitude, self.scale))

    def objective(self, x: Floats) -> float:
        """Returns Σ weights · loss(x). It takes no account of `factors`."""
        if not self.loss.convex:  # these losses jump at zero, so roundoff must not count as a move
            x = np.where(np.abs(x) <= self.negligible_move, 0.0, x)
        weighted = self.weights > 0
        return float(self.weights[weighted] @ self.loss.value(x[weighted]))


@dataclass(frozen=True)
class Answer:
    """What a method returns for one `Problem`.

    For a series that no bound holds, weight · slope(x) + Cᵀ · multipliers + shift is zero at the optimum. Shadow
    prices are read from what is left of that sum for the other series.
    """

    x: Floats
    status: Status
    iterations: int
    objective: float
    gap: float = 0.0  # by how much the objective may exceed the optimum
    multipliers: Floats | None = None  # (aggregates,), or None if the method has none
    shift: Floats | float = 0.0  # what side constraints or correlated errors add to each series' slope
    constraint_prices: Floats | None = None  # the shadow prices of any side constraints


def no_answer(problem: Problem) -> Answer:
    """Returns the answer of a method that found nothing."""
    x = problem.repair(np.zeros(len(problem.weights)))
    return Answer(x, Status.NOT_CONVERGED, iterations=0, objective=np.inf, gap=np.inf)
