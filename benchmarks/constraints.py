"""The table `constraints` of `benchmarks.solvers`: capacities that several aggregates share."""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.cases import Case
from benchmarks.harness import format_duration, print_heading, print_row, time_median
from benchmarks.solver_timing import time_solver
from flowrec import Constraint, reconcile
from flowrec.arrays import Floats
from flowrec.structure import Structure

CAPACITY_COUNT = 300
MIN_MEMBERS = 2
MAX_MEMBERS = 5
COEFFICIENTS = [1, 1, 2, 0.9]  # each member draws one
LIMIT_RANGE = (0.9, 1.1)  # as a share of what the members would carry, so that some limits bind and some do not
PEER_CASE = "metro"  # the only case that cvxpy is run on


@dataclass(frozen=True)
class Capacities:
    """The constraints `coefficients @ forecast <= upper`."""

    coefficients: sparse.csr_matrix  # (capacities, series)
    upper: Floats  # (capacities, steps)

    def as_constraints(self, structure: Structure) -> list[Constraint]:
        constraints = []
        for row, limits in zip(self.coefficients, self.upper, strict=True):
            member_ids = [structure.ids[member] for member in row.indices]
            constraints.append(Constraint(dict(zip(member_ids, row.data.tolist(), strict=True)), upper=limits))
        return constraints


def random_capacities(structure: Structure, base: Floats) -> Capacities:
    """Draws limits on weighted sums of a few aggregates, near what the non-negative forecast gives those sums."""
    rng = np.random.default_rng(0)
    coefficients = sparse.lil_matrix((CAPACITY_COUNT, len(structure)))
    for capacity in range(CAPACITY_COUNT):
        member_count = rng.integers(MIN_MEMBERS, MAX_MEMBERS + 1)
        members = rng.choice(structure.n_aggregates, member_count, replace=False)
        coefficients[capacity, members] = rng.choice(COEFFICIENTS, member_count)
    carried = coefficients @ reconcile(structure, base, lower=0).values
    return Capacities(coefficients.tocsr(), carried * rng.uniform(*LIMIT_RANGE, (CAPACITY_COUNT, 1)))


def clarabel_objective(structure: Structure, base: Floats, capacities: Capacities, nonnegative: bool) -> float:
    """Solves each step with cvxpy and Clarabel, and returns the sum of the optimal squared errors.

    The aggregates are variables too, which is the quicker form for that solver.
    """
    forecast = cp.Variable(len(structure))
    step_base = cp.Parameter(len(structure))
    step_upper = cp.Parameter(len(capacities.upper))
    aggregates = forecast[: structure.n_aggregates]
    bottom = forecast[structure.n_aggregates :]
    rules = [aggregates == structure.A @ bottom, capacities.coefficients @ forecast <= step_upper]
    if nonnegative:
        rules.append(bottom >= 0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(forecast - step_base)), rules)

    objective = 0.0
    for step in range(base.shape[1]):
        step_base.value = base[:, step]
        step_upper.value = capacities.upper[:, step]
        objective += problem.solve("CLARABEL")
    return objective


def constraints_table(cases: dict[str, Case]) -> None:
    columns = "Binding", "FlowRec", "Over the solve without them", "cvxpy", "Ratio", "cvxpy's excess"
    print_heading(f"{CAPACITY_COUNT} shared capacities, ℓ2", "Case", "Bounds", *columns)
    for name, (structure, base) in cases.items():
        capacities = random_capacities(structure, base)
        constraints = capacities.as_constraints(structure)
        for bounds, lower in (("non-negative", 0), ("none", None)):
            seconds, result = time_solver(reconcile, structure, base, lower=lower, constraints=constraints)
            unconstrained_seconds = time_solver(reconcile, structure, base, lower=lower).seconds

            peer_cells = ["not run", "", ""]
            if name == PEER_CASE:
                solve = partial(clarabel_objective, structure, base, capacities, nonnegative=lower == 0)
                peer_seconds, peer_objective = time_median(solve)
                excess = peer_objective / result.objective - 1
                peer_cells = [format_duration(peer_seconds), f"{peer_seconds / seconds:.0f}×", f"{excess:.0e}"]

            binding_per_step = len(result.shadow_prices) // base.shape[1]
            slowdown = f"{seconds / unconstrained_seconds:.1f}×"
            print_row([name, bounds, binding_per_step, format_duration(seconds), slowdown, *peer_cells])
