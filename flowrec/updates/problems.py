"""Turns a routed forecast into problems for the solvers.

Inactive paths are left out of a problem. Steps that have the same active paths share one, and its factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowrec import arguments
from flowrec import weights as weighting
from flowrec.arrays import Floats, Ints, Mask
from flowrec.solvers.bounds import Bounds
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure
from flowrec.structure_solver import StructureSolver
from flowrec.updates.joint_solve import step_labels
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import SeriesSheet


class ActiveNetwork(NamedTuple):
    """The engine for a structure of active paths, and the slot of each of that structure's rows."""

    engine: StructureSolver
    slots: Ints


@dataclass(frozen=True)
class StepProblem:
    """What there is to solve at steps that have the same active paths. Its rows are those of the engine's structure."""

    engine: StructureSolver
    slots: Ints  # (series,)
    steps: list[int]
    base: Floats  # (series, these steps)
    bounds: Bounds  # likewise; they hold the fixed series at their base forecasts
    fixed: Mask | None  # (series,)

    @property
    def labels(self) -> list[str]:
        return step_labels(self.steps)


def group_by_inactive_paths(sheet: SeriesSheet, steps: list[int]) -> dict[bytes, list[int]]:
    """Groups steps that have the same inactive paths. A group's key is the bytes of those paths' slots."""
    groups: dict[bytes, list[int]] = {}
    for step in steps:
        inactive_paths = np.flatnonzero(sheet.inactive[: sheet.size, step])
        groups.setdefault(inactive_paths.tobytes(), []).append(step)
    return groups


def build_solver(sheet: SeriesSheet, objective: Objective, structure: Structure, slots: Ints) -> Solver:
    """Makes a solver for a structure whose rows are in these slots. Structural weights are written to the sheet."""
    if objective.structural_weights:
        sheet.weight[slots] = weighting.named_weights("structural", structure.A, None).weights
    factors = None
    if objective.factors is not None:
        # A series that an event added has no residuals, and so gets a row of zeros.
        factor_rows = len(objective.factors)
        has_factors = slots < factor_rows
        factors = objective.factors[np.minimum(slots, factor_rows - 1)] * has_factors[:, None]
    seconds_per_step = objective.time_limit / sheet.horizon
    return Solver(structure._equations, sheet.weight[slots], factors, objective.loss, seconds=seconds_per_step)


def pose_problem(routing: Routing, objective: Objective, network: ActiveNetwork, steps: list[int]) -> StepProblem:
    """Gathers the base forecasts and bounds of a network's series at these steps."""
    sheet = routing.sheet
    engine, slots = network
    structure = engine.structure
    # The initial structure's rows are the first slots, and a slice of them needs no copy.
    rows = slice(len(slots)) if structure is routing.topology.initial else slots
    base = sheet.base[: sheet.size, steps][rows]
    lower = sheet.lower[: sheet.size, steps][rows]
    upper = sheet.upper[: sheet.size, steps][rows]
    if objective.method:
        base = objective.method(structure, slots, base)
        if ((base < lower) | (base > upper)).any():
            engine = _weighing_bottom_only(engine)
    fixed = sheet.fixed[rows] if sheet.fixed.any() else None
    bounds = arguments.hold_fixed(structure, fixed, base, lower, upper)
    return StepProblem(engine, slots, steps, base, bounds, fixed)


def _weighing_bottom_only(engine: StructureSolver) -> StructureSolver:
    """Returns an ℓ2 engine in which aggregates weigh nothing, so that only the bottom series in a bound's way move."""
    structure = engine.structure
    is_bottom = np.arange(len(structure)) >= structure.n_aggregates
    return StructureSolver(
        structure, Solver(structure._equations, is_bottom.astype(float)), engine.constraints, engine.integer
    )
