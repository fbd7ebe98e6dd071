"""The blend's weights: those with which it would have erred least in the windows before each cutoff.

They are non-negative, add up to 1, and are pulled towards weights that fall with each member's own error. Errors are
taken after a quick reconciliation, so that what reconciling mends does not count against a member.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

import flowrec
from flowrec.arrays import Floats
from flowrec.tasks.forecast.base import read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.restaging import recalled
from flowrec.tasks.prepare.prepared import read_stage
from flowrec.tasks.run.executor import Executor

PULL = 2.0  # towards the inverse errors, as a share of the best member's squared error in one window
EVENNESS = 0.35  # with 0 the largest series decide, and with 1 every series counts alike


def learn_weights(plan: Plan, executor: Executor) -> Plan:
    run, names = plan.run, list(plan.models)
    if "blend" not in plan.candidates or "blend" in names:
        return plan
    bases = {k: (cutoff, [plan.windows[cutoff], names]) for k, cutoff in enumerate(run.windows)}
    found = recalled(plan, executor, run.calls(weigh, run.windows, plan), bases, "windows")
    products, weights = {cutoff: np.array(one, float) for cutoff, one in zip(run.windows, found, strict=True)}, {}
    for cutoff in (*run.windows, run.cutoff):
        earlier = [one for window, one in products.items() if window + run.config.horizon <= cutoff and one.any()]
        weights[cutoff] = dict(zip(names, blend_weights(earlier, len(names)).tolist(), strict=True))
    return replace(plan, weights=weights)


def weigh(plan: Plan, cutoff: int) -> Floats:
    """The products of the errors, member × member."""
    stage = read_stage(plan.run, cutoff)
    bases = np.hstack([read_base(plan, name, cutoff).values for name in plan.models])
    values = flowrec.reconcile(stage.structure, bases, weights="structural").values
    errors = np.nan_to_num(values.reshape(len(values), len(plan.models), -1) - stage.demand[:, None])
    sizes = (errors**2).mean(axis=(1, 2))
    errors *= ((sizes + 1e-9 * sizes.max() + 1e-300) ** (-EVENNESS / 2))[:, None, None]
    return np.asarray(np.einsum("ijk,ilk->jl", errors, errors))


def blend_weights(products: list[Floats], count: int) -> Floats:
    """Equal if there is no window. One in which every member erred much counts for more, but not in proportion."""
    if not products:
        return np.full(count, 1 / count)
    total = sum(one / np.sqrt(np.trace(one)) for one in products) + np.zeros((count, count))
    total = (total + 1e-9 * np.trace(total) * np.eye(count)) / (np.diag(total).min() + 1e-9 * np.trace(total))
    usual = np.diag(total) ** -2.0
    pull = np.sqrt(PULL / len(products))
    rows = np.vstack([np.linalg.cholesky(total).T, pull * np.eye(count), np.full((1, count), 1e3)])
    weights = nnls(rows, np.concatenate([np.zeros(count), pull * usual / usual.sum(), [1e3]]))[0]
    return np.asarray(weights / weights.sum()).round(12)
