"""The tables `integer` of `benchmarks.solvers`: what integer flows cost, and how near the optimum they are."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.cases import Case
from benchmarks.harness import format_duration, print_heading, print_row
from benchmarks.solver_timing import time_solver
from flowrec import Network, random_network, reconcile
from flowrec.arrays import Floats
from flowrec.structure import Structure

SPARSE_DIVISOR = 30  # brings a path's mean flow down to a third, where rounding matters
SMALL_NETWORK_SHAPES = ((6, 9), (9, 16))  # nodes and edges
NETWORKS_PER_SHAPE = 20


class Excess(NamedTuple):
    """How far an integer answer's ℓ1 distance lies above the proven optimum, as a share of that."""

    flowrec: float
    each_path_alone: float


def round_each_path(structure: Structure, values: Floats) -> Floats:
    """Rounds the bottom series, and sums the aggregates from them."""
    return structure.aggregate(values[structure.n_aggregates :].round())


def furthest_aggregate(structure: Structure, integer: Floats, continuous: Floats) -> float:
    return np.abs(integer - continuous)[: structure.n_aggregates].max()


def print_costs(cases: dict[str, Case]) -> None:
    columns = "Continuous", "Whole", "Gap", "Furthest aggregate", "Each path alone"
    print_heading("Whole numbers, non-negative ℓ2, on sparse flows", "Case", *columns)
    for name, (structure, base) in cases.items():
        sparse_base = base / SPARSE_DIVISOR
        continuous_seconds, continuous = time_solver(reconcile, structure, sparse_base, lower=0, integer=False)
        integer_seconds, integer = time_solver(reconcile, structure, sparse_base, lower=0, integer=True)
        rounded_alone = round_each_path(structure, continuous.values)
        print_row(
            [
                name,
                format_duration(continuous_seconds),
                format_duration(integer_seconds),
                f"{integer.gap / continuous.objective:.1%}",
                f"{furthest_aggregate(structure, integer.values, continuous.values):,.1f}",
                f"{furthest_aggregate(structure, rounded_alone, continuous.values):,.1f}",
            ]
        )


def excess_over_highs(network: Network, seed: int) -> Excess:
    """Draws coherent, sparse flows for one step, and makes them integer in three ways."""
    continuous = network.aggregate(np.random.default_rng(seed).gamma(1, 1, network.n_bottom))
    path_flows = cp.Variable(network.n_bottom, integer=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(network.S @ path_flows - continuous)), [path_flows >= 0])
    least_distance = problem.solve("HIGHS")

    def excess(integer: Floats) -> float:
        return np.abs(integer - continuous).sum() / least_distance - 1

    reconciled = reconcile(network, continuous, "l1", lower=0, integer=True).values
    return Excess(excess(reconciled), excess(round_each_path(network, continuous)))


def print_excess_over_highs() -> None:
    title = f"Against HiGHS: ℓ1 distance from coherent sparse flows, {NETWORKS_PER_SHAPE} networks"
    print_heading(title, "Paths", "Mean excess", "Worst", "Each path alone")
    for node_count, edge_count in SMALL_NETWORK_SHAPES:
        networks = [random_network(node_count, edge_count, seed=seed) for seed in range(NETWORKS_PER_SHAPE)]
        excesses = [excess_over_highs(network, seed) for seed, network in enumerate(networks)]
        path_counts = [network.n_bottom for network in networks]
        mean = Excess(*np.mean(excesses, axis=0))
        worst = max(excess.flowrec for excess in excesses)
        print_row(
            [
                f"{min(path_counts)} to {max(path_counts)}",
                f"{mean.flowrec:.1%}",
                f"{worst:.1%}",
                f"{mean.each_path_alone:.0%}",
            ]
        )


def integer_tables(cases: dict[str, Case]) -> None:
    print_costs(cases)
    print_excess_over_highs()
