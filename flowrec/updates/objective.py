"""What a live forecast is solved for, and the bounds on a solve's change that follow from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.losses import L2, Loss, Lp
from flowrec.structure import Structure


@dataclass(frozen=True)
class Objective:
    """The settings of every solve. The weights and bounds are in the sheet.

    Attributes:
        structural_weights: whether the weights are structural ones, which follow changes of the structure.
        factors: MinT-shrink's covariance factors, `(series, factors)`, for the first slots. Later slots have none.
        tolerance: for ℓ2, how far from the optimum the flows may be before they are solved again.
        time_limit: the seconds for a mixed-integer search over all steps.
        method: another reconciler, such as bottom-up. It is given a structure, the slots of its rows and their base
            forecasts, and returns flows. The loss then only brings those flows within the bounds.
    """

    loss: Loss = L2
    structural_weights: bool = False
    factors: Floats | None = None
    tolerance: float = 0.0
    time_limit: float = 60.0
    method: Callable[[Structure, Ints, Floats], Floats] | None = None


class ChangeBounds:
    """Turns sizes that are measured in the weighted loss into bounds on Euclidean distances.

    With weights w and factors U, the covariance is diag(1 / w) + U Uᵀ. Its largest eigenvalue is at most
    1 / min(w) + ‖U‖², so a squared Euclidean length is at most that many times the weighted one.
    """

    def __init__(self, objective: Objective, least_weight: float) -> None:
        self._loss = objective.loss
        self._least_weight = least_weight
        factors = objective.factors
        self._squared_factor_norm = 0.0 if factors is None else float(np.vdot(factors, factors))

    def include_weights(self, weights: Floats) -> None:
        """Keeps the bounds valid for series that have these weights."""
        self._least_weight = min(self._least_weight, weights.min())

    def after_drift(self, weighted_squares: float) -> float:
        """Bounds how far the ℓ2 optimum moves when the base forecasts change by Σ weight · change².

        The optimum is a projection of the base forecasts, so in the weighted norm it moves no further than they do.
        """
        if weighted_squares <= 0:
            return 0.0
        if not self._least_weight:
            return math.inf
        return math.sqrt(weighted_squares * (1 / self._least_weight + self._squared_factor_norm))

    def after_solve(self, weights: Floats, adjustments: Floats, optimal_loss: float) -> float:
        """Bounds how far a solve moved one step's flows, when they were no optimum before.

        The bound is the distance from the old flows to the base forecasts, plus the furthest that flows with the
        optimal loss can be from those.

        Args:
            weights: `(series,)`, as the solve used them.
            adjustments: `(series,)`, the old flows minus the base forecasts.
        """
        loss = self._loss
        least_weight = weights.min()
        if not least_weight or not loss.convex or np.isnan(adjustments).any():
            return math.inf
        if isinstance(loss, Lp):
            p_norm = (optimal_loss * (1 / least_weight + self._squared_factor_norm)) ** (1 / loss.p)
            # ‖x‖₂ ≤ ‖x‖ₚ · n^(1/2 − 1/p) for p ≥ 2, and ‖x‖₂ ≤ ‖x‖ₚ for smaller p.
            furthest = p_norm * len(adjustments) ** max(0.5 - 1 / loss.p, 0)
        elif loss.rates and min(loss.rates):
            furthest = optimal_loss / least_weight / min(loss.rates)
        else:
            furthest = math.inf
        return float(np.linalg.norm(adjustments) + furthest)
