"""Times FlowRec's solvers beside hierarchicalforecast and cvxpy, and prints Markdown tables."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace

from benchmarks import cases, peer
from benchmarks.across_time import across_table
from benchmarks.cases import Case
from benchmarks.constraints import constraints_table
from benchmarks.harness import argument_parser, format_duration, print_heading, print_machine, print_row, time_median
from benchmarks.integers import integer_tables
from benchmarks.solver_timing import MeasuredSolve, measure_reconcile
from flowrec import Huber, Network, reconcile
from flowrec.arrays import Floats
from flowrec.solvers.threads import available_cores
from flowrec.structure import Structure
from flowrec.weights import named_weights

# A table takes the names of the chosen cases, and the folder of real data.
Table = Callable[[list[str], Path], None]

HORIZONS = {"metro": 12, "44k": 12, "m5": 28, "1m": 12}  # of the cases that `--cases` offers
DEFAULT_HORIZON = 12
LARGEST_CASE = "1m"  # which the slower peers and tables leave out
DENSE_PEER_BYTES = 40  # the memory that dense MinT is taken to need for each pair of series
HUBER_DELTAS = (1, 10, 100)
EPSILON_SHARES = (1e-1, 1e-2, 1e-4)  # of the base forecasts' largest incoherence
PEER_COLUMNS = ("Case", "FlowRec", "Memory", "Optimality", "Peer", "Ratio", "Peer's largest error")


@cache
def load_case(name: str, data: Path) -> Case:
    structure = cases.structure(name, data)
    return Case(structure, cases.base_forecasts(structure, HORIZONS.get(name, DEFAULT_HORIZON)))


def smaller_cases(names: list[str], data: Path) -> dict[str, Case]:
    return {name: load_case(name, data) for name in names if name != LARGEST_CASE}


def optimality(structure: Structure, weighted_change: Floats, values: Floats, nonnegative: bool = False) -> str:
    """Returns what is left of the gradient over the bottom series, Sᵀ W⁻¹ (y − ŷ), relative to its terms.

    `values` is y and `weighted_change` is W⁻¹ (y − ŷ), both (series, steps). At the optimum the gradient vanishes,
    except that it may be positive for a non-negative series that is at zero.
    """
    gradient = structure.S.T @ weighted_change
    if nonnegative:
        gradient = np.where(values[structure.n_aggregates :] > 0, gradient, np.minimum(gradient, 0))
    largest_terms = (structure.S.T @ np.abs(weighted_change)).max()
    return f"{np.abs(gradient).max() / largest_terms:.0e}"


def share_at_zero(values: Floats) -> str:
    return f"{(values == 0).mean():.0%}"


def peer_cells(solve: MeasuredSolve, peer_solve: Callable[[], dict[str, Floats]] | None) -> list[str]:
    """Times the peer, and returns its time, the ratio to ours, and its largest difference from our answer."""
    if peer_solve is None:
        return ["not run", "", ""]
    peer_seconds, answer = time_median(peer_solve)
    largest_error = np.abs(answer["mean"] - solve.result.values).max()
    return [format_duration(peer_seconds), f"{peer_seconds / solve.seconds:.1f}×", f"{largest_error:.1e}"]


def l2_table(names: list[str], data: Path) -> None:
    print_heading("ℓ2", *PEER_COLUMNS)
    for name in names:
        structure, base = load_case(name, data)
        solve = measure_reconcile(structure, base)
        values = solve.result.values
        gradient_left = optimality(structure, values - base, values)
        compared = peer_cells(solve, partial(peer.sparse_mint().fit_predict, structure.S, base))
        print_row([name, format_duration(solve.seconds), solve.memory, gradient_left, *compared])


def nonnegative_table(names: list[str], data: Path) -> None:
    print_heading("Non-negative ℓ2", *PEER_COLUMNS, "At zero")
    for name in names:
        structure, base = load_case(name, data)
        solve = measure_reconcile(structure, base, lower=0)
        values = solve.result.values
        gradient_left = optimality(structure, values - base, values, nonnegative=True)
        peer_solve = None
        if name != LARGEST_CASE:
            peer_solve = partial(peer.sparse_mint(nonnegative=True, qp=True).fit_predict, structure.S, base)
        compared = peer_cells(solve, peer_solve)
        print_row([name, format_duration(solve.seconds), solve.memory, gradient_left, *compared, share_at_zero(values)])


def bounded_table(_names: list[str], data: Path) -> None:
    """Sets non-negative against unbounded ℓ2 on large structures of four shapes, whichever cases were chosen."""
    columns = "Unbounded", "Non-negative", "Ratio", "Optimality", "At zero"
    print_heading("Non-negative against unbounded ℓ2", "Case", *columns)
    for name in ("deep", "hubs", "shops", LARGEST_CASE):
        structure, base = load_case(name, data)
        unbounded_seconds = measure_reconcile(structure, base).seconds
        solve = measure_reconcile(structure, base, lower=0)
        values = solve.result.values
        print_row(
            [
                name,
                format_duration(unbounded_seconds),
                format_duration(solve.seconds),
                f"{solve.seconds / unbounded_seconds:.0f}×",
                optimality(structure, values - base, values, nonnegative=True),
                share_at_zero(values),
            ]
        )


def weigh_by_shrunk_covariance(structure: Structure, residuals: Floats, change: Floats) -> Floats:
    """Returns W⁻¹ · change, (series, steps), for the shrunk covariance W = diag(1 / w) + U Uᵀ of the residuals.

    By the Woodbury identity, with D = diag(w), W⁻¹ = D − D U (I + Uᵀ D U)⁻¹ Uᵀ D.
    """
    weighting = named_weights("shrink", structure.A, residuals)
    U = weighting.factors
    w = weighting.weights[:, None]
    weighted = w * change
    weighted -= w * (U @ np.linalg.solve(np.eye(U.shape[1]) + U.T @ (w * U), U.T @ weighted))
    return weighted


def shrink_table(names: list[str], data: Path) -> None:
    print_heading("MinT-shrink, 100 residuals", *PEER_COLUMNS)
    for name in names:
        structure, base = load_case(name, data)
        residuals = cases.residuals(structure)
        solve = measure_reconcile(structure, base, weights="shrink", residuals=residuals)
        values = solve.result.values
        gradient_left = optimality(structure, weigh_by_shrunk_covariance(structure, residuals, values - base), values)
        peer_solve = None
        if DENSE_PEER_BYTES * len(structure) ** 2 < psutil.virtual_memory().available:
            # The peer takes actuals and fitted values, and forms the residuals as their difference.
            dense_mint = MinTrace("mint_shrink", num_threads=available_cores())
            peer_solve = partial(dense_mint.fit_predict, structure.S.toarray(), base, residuals, 0 * residuals)
        print_row([name, format_duration(solve.seconds), solve.memory, gradient_left, *peer_cells(solve, peer_solve)])


def clarabel_forecast(structure: Structure, base: Floats, cost: Callable[[cp.Expression], cp.Expression]) -> Floats:
    """Minimises the sum of an elementwise cost of the changes, step by step, with cvxpy and Clarabel."""
    bottom = cp.Variable(structure.n_bottom)
    step_base = cp.Parameter(len(structure))
    problem = cp.Problem(cp.Minimize(cp.sum(cost(structure.S @ bottom - step_base))))
    steps = []
    for column in base.T:
        step_base.value = column
        problem.solve("CLARABEL")
        steps.append(structure.S @ bottom.value)
    return np.column_stack(steps)


def huber_cost(change: cp.Expression, delta: float) -> cp.Expression:
    return cp.huber(change, delta) / 2  # cvxpy's Huber loss is twice ours


def robust_table(names: list[str], data: Path) -> None:
    """Sets ℓ1 and Huber losses against cvxpy, on the first of the chosen cases."""
    structure, base = load_case(names[0], data)
    print_heading(f"ℓ1 and Huber on {names[0]}", "Loss", "FlowRec", "Relative gap", "cvxpy", "Ratio", "cvxpy's excess")
    losses = [("l1", cp.abs)]
    losses += [(Huber(delta), partial(huber_cost, delta=delta)) for delta in HUBER_DELTAS]
    for loss, cost in losses:
        seconds, result, _ = measure_reconcile(structure, base, loss=loss)
        peer_seconds, peer_values = time_median(partial(clarabel_forecast, structure, base, cost))
        peer_objective = cost(peer_values - base).value.sum()
        print_row(
            [
                loss,
                format_duration(seconds),
                f"{result.gap / result.objective:.0e}",
                format_duration(peer_seconds),
                f"{peer_seconds / seconds:.1f}×",
                f"{peer_objective / result.objective - 1:.0e}",
            ]
        )


def frames_table(names: list[str], data: Path) -> None:
    print_heading("A long frame in and out, ℓ2", "Case", "FlowRec", "`HierarchicalReconciliation`", "Ratio")
    for name, (structure, base) in smaller_cases(names, data).items():
        days = pd.date_range("2025-01-01", periods=base.shape[1])
        frame = pd.DataFrame({"unique_id": np.repeat(structure.ids, len(days)), "ds": np.tile(days, len(structure))})
        frame["model"] = base.ravel()
        seconds = measure_reconcile(structure, frame).seconds

        reconciliation = HierarchicalReconciliation([peer.sparse_mint()])
        peer_solve = partial(
            reconciliation.reconcile, frame, peer.ids_by_level(structure), peer.summing_matrix(structure)
        )
        peer_seconds = time_median(peer_solve).seconds
        print_row([name, format_duration(seconds), format_duration(peer_seconds), f"{peer_seconds / seconds:.1f}×"])


def growth_table(_names: list[str], data: Path) -> None:
    print_heading("Ten times the paths on the same layers", "Paths", "Building the `Network`", "ℓ2", "Memory")
    for name in ("100k", "1m"):
        build_seconds = time_median(partial(Network.from_paths, cases.layered_paths(name))).seconds
        seconds, _, memory = measure_reconcile(*load_case(name, data))
        print_row([name, format_duration(build_seconds), format_duration(seconds), memory])


def relaxed_table(names: list[str], data: Path) -> None:
    """Sets the ε-relaxation against the exact solve, on the first and last of the chosen cases and on `100k`."""
    columns = "ε ÷ base incoherence", "Steps", "Time ÷ exact", "Memory", "Distance", "Bound"
    print_heading("The ε-relaxation", "Case", *columns)
    for name in (names[0], "100k", names[-1]):
        structure, base = load_case(name, data)
        exact_seconds, exact, _ = measure_reconcile(structure, base)
        for share in EPSILON_SHARES:
            seconds, relaxed, memory = measure_reconcile(structure, base, epsilon=share * structure.incoherence(base))
            distance = np.linalg.norm(relaxed.values - exact.values)
            print_row(
                [
                    name,
                    share,
                    relaxed.iterations,
                    f"{seconds / exact_seconds:.2f}",
                    memory,
                    f"{distance:.2g}",
                    f"{relaxed.distance_bound:.2g}",
                ]
            )


def on_smaller_cases(table: Callable[[dict[str, Case]], None]) -> Table:
    return lambda names, data: table(smaller_cases(names, data))


TABLES: dict[str, Table] = {
    "l2": l2_table,
    "nonnegative": nonnegative_table,
    "bounded": bounded_table,
    "shrink": shrink_table,
    "robust": robust_table,
    "frames": frames_table,
    "growth": growth_table,
    "relaxed": relaxed_table,
    "across": on_smaller_cases(across_table),
    "constraints": on_smaller_cases(constraints_table),
    "integer": on_smaller_cases(integer_tables),
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--cases", nargs="+", choices=HORIZONS, help="default: all that the data allows")
    arguments = parser.parse_args()
    available = [name for name in HORIZONS if arguments.data or name in cases.LAYERED]

    warnings.simplefilter("ignore")
    print_machine()
    reconcile(*load_case("44k", arguments.data))  # compiles or loads the kernels
    for table in arguments.tables:
        TABLES[table](arguments.cases or available, arguments.data)


if __name__ == "__main__":
    main()
