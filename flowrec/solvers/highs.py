"""Builds linear and mixed-integer programmes for the HiGHS solver."""

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.solvers.bounds import Bounds

FEASIBILITY_TOLERANCE = 1e-10
INTEGER_TOLERANCE = 1e-9

# HiGHS's codes for a matrix stored by columns, and for the sense of the objective.
BY_COLUMNS = 1
MINIMISE = 1


def linear_programme(matrix: sparse.spmatrix, cost: Floats, bounds: Bounds, row_bounds: Bounds) -> highspy.Highs:
    """Returns a silent model that minimises cost · v, with v within `bounds` and matrix · v within `row_bounds`."""
    matrix = sparse.csc_matrix(matrix)
    n_rows, n_variables = matrix.shape
    constant_cost = 0.0
    is_integer = np.zeros(len(cost), dtype=np.int32)

    model = highspy.Highs()
    model.silent()
    model.setOptionValue("primal_feasibility_tolerance", FEASIBILITY_TOLERANCE)
    model.setOptionValue("dual_feasibility_tolerance", FEASIBILITY_TOLERANCE)
    model.passModel(
        n_variables,
        n_rows,
        matrix.nnz,
        BY_COLUMNS,
        MINIMISE,
        constant_cost,
        cost,
        *bounds,
        *row_bounds,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        is_integer,
    )
    return model


def require_integers(model: highspy.Highs, variables: range, seconds: float, relative_gap: float) -> None:
    """Makes these variables integers. The search will stop after `seconds`, or within `relative_gap` of the optimum."""
    indices = np.arange(variables.start, variables.stop, dtype=np.int32)
    model.changeColsIntegrality(len(indices), indices, np.ones(len(indices), dtype=np.uint8))
    model.setOptionValue("time_limit", seconds)
    model.setOptionValue("mip_rel_gap", relative_gap)
    model.setOptionValue("mip_feasibility_tolerance", INTEGER_TOLERANCE)


def is_optimal(model: highspy.Highs) -> bool:
    return model.getModelStatus() == highspy.HighsModelStatus.kOptimal


def timed_out(model: highspy.Highs) -> bool:
    return model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit


def has_solution(model: highspy.Highs) -> bool:
    """Tells whether the run found a feasible point, even if not the best."""
    return model.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
