"""Tidies the flows that a local rule has moved, and says where that is not enough and a solve is needed."""

import numpy as np

from flowrec.arrays import INTEGER_TOLERANCE, Ints, Mask
from flowrec.errors import InputError, SolverError
from flowrec.updates.problems import StepProblem
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import SeriesSheet

# A flow that misses its bound by no more than this share of the largest moved flow does so by rounding error.
BOUND_TOLERANCE = 1e-10


def snap_to_bounds(routing: Routing, slots: Ints) -> bool:
    """Removes rounding error at the bounds from these slots' flows, and says whether they are all within bounds.

    The rules take care of upper bounds, so it is lower bounds and fixed series that can fail here.
    """
    sheet = routing.sheet
    flows = sheet.values[slots]
    lower = sheet.lower[slots]
    upper = sheet.upper[slots]
    slack = BOUND_TOLERANCE * np.abs(flows).max(initial=0)
    violated = (flows < lower - slack) | (flows > upper + slack)
    violated |= sheet.fixed[slots, None] & (np.abs(flows - sheet.base[slots]) > slack)
    snapped = np.where(violated, flows, np.clip(flows, lower, upper))

    # A series that no active path counts in is zero, whatever its bounds.
    unused = _find_unused(routing, slots, suspects=violated | (np.abs(flows) <= slack))
    sheet.put("values", slots, np.where(unused, 0.0, snapped))
    return not (violated & ~unused).any()


def _find_unused(routing: Routing, slots: Ints, suspects: Mask) -> Mask:
    """Marks the inactive paths, and the nodes and edges that have no active path. Both masks are `(slots, steps)`.

    A node or an edge may have many paths, so it is looked at only if it is a suspect at some step.
    """
    inactive = routing.sheet.inactive
    unused = inactive[slots]
    for row in np.flatnonzero((suspects & ~unused).any(axis=1)):
        paths = routing.topology.paths_using(slots[row])
        if len(paths):
            unused[row] = inactive[paths].all(axis=0)
    return unused


def snap_to_integers(sheet: SeriesSheet, slots: Ints) -> list[int]:
    """Rounds the flows that are integers but for rounding error, and lists the steps that still have a fraction."""
    flows = sheet.values[slots]
    rounded = flows.round()
    is_integer = np.abs(flows - rounded) <= INTEGER_TOLERANCE
    sheet.put("values", slots, np.where(is_integer, rounded, flows))
    return np.flatnonzero(~is_integer.all(axis=0)).tolist()


def round_flows(sheet: SeriesSheet, problem: StepProblem) -> float | None:
    """Replaces a problem's flows by coherent integers near them.

    Returns:
        The sum of the squared changes; or None, with nothing changed, if it found no integers within the limits.
    """
    flows = sheet.values[problem.slots][:, problem.steps]
    try:
        rounded = problem.engine.round_to_integers(flows, problem.bounds, problem.labels, problem.steps, problem.fixed)
    except (InputError, SolverError):
        return None
    for column, step in enumerate(problem.steps):
        sheet.put("values", problem.slots, rounded[:, column], step)
    return float(((rounded - flows) ** 2).sum())
