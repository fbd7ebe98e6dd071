"""The step `weigh`, and the blend's weights: those with which it would have erred least in earlier windows.

The weights are non-negative, add up to 1, and are pulled towards weights that fall with each member's own error. Errors
are taken after a quick reconciliation, so that what reconciling mends does not count against a member.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from flowrec.arrays import Floats
from flowrec.reconciliation import reconcile
from flowrec.tasks.forecast.base import BaseForecasts
from flowrec.tasks.prepare.actuals import Outcome
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.step import Step

PULL = 2.0  # The pull towards the prior weights, as a share of the best member's squared error in one window.
EVENNESS = 0.35  # With 0 the largest series decide the weights, and with 1 every series counts alike.
SUM_PENALTY = 1e3  # This weight on one row of the least squares problem makes the weights add up to 1.
RIDGE = 1e-9  # This share of the whole keeps the problem solvable when members are identical or never err.


@dataclass(frozen=True)
class MemberErrors:
    """How the blend's members erred in one window."""

    key: Key
    products: Floats  # Of shape (members, members): the sums of the products of their errors.


@dataclass(frozen=True)
class WeighWindow(Step[MemberErrors]):
    name = "weigh"

    forecasts: BaseForecasts
    outcome: Outcome

    @property
    def cutoff(self) -> int:
        return self.forecasts.prepared.cutoff

    @cached_property
    def key(self) -> Key:
        structure_key = self.forecasts.prepared.structure_key
        return make_key(self.name, self.cutoff, __name__, self.forecasts.key, structure_key, self.outcome.key)

    def cached(self) -> MemberErrors | None:
        record = self.outcome.run.cache.find(self.key)
        return None if record is None else MemberErrors(self.key, np.array(record["products"]))

    def compute(self) -> MemberErrors:
        structure = self.forecasts.prepared.structure
        members = list(self.forecasts.models)
        side_by_side = np.hstack([self.forecasts.read(name).values for name in members])
        reconciled = reconcile(structure, side_by_side, weights="structural").values
        by_member = reconciled.reshape(len(structure), len(members), -1)
        errors = np.nan_to_num(by_member - self.outcome.demand(structure)[:, None])  # (series, members, steps)

        mean_squares = (errors**2).mean(axis=(1, 2))
        never_zero = mean_squares + 1e-9 * mean_squares.max() + 1e-300
        errors *= (never_zero ** (-EVENNESS / 2))[:, None, None]
        products = np.einsum("ijk,ilk->jl", errors, errors)
        self.outcome.run.cache.write(self.key, record={"products": products})
        return MemberErrors(self.key, products)


def blend_weights(window_products: Sequence[Floats], member_count: int) -> Floats:
    """Returns one weight for each member, from the error products of some windows. With no window they are equal.

    The weights w minimise  wᵀ P w + pull² ‖w − prior‖²,  where P is the sum of the windows' products.
    """
    if not window_products:
        return np.full(member_count, 1 / member_count)
    # A window in which every member erred much counts for more, but not in proportion.
    products = np.zeros((member_count, member_count))
    for window in window_products:
        products += window / np.sqrt(np.trace(window))
    ridge = RIDGE * np.trace(products)
    best_squared_error = np.diag(products).min() + ridge
    products = (products + ridge * np.eye(member_count)) / best_squared_error

    prior = np.diag(products) ** -2.0
    pull = np.sqrt(PULL / len(window_products))
    matrix = np.vstack(
        [np.linalg.cholesky(products).T, pull * np.eye(member_count), np.full((1, member_count), SUM_PENALTY)]
    )
    target = np.concatenate([np.zeros(member_count), pull * prior / prior.sum(), [SUM_PENALTY]])
    weights, _ = nnls(matrix, target)
    return np.asarray(weights / weights.sum()).round(12)
