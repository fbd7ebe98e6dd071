"""The peer of the speed benchmarks, hierarchicalforecast, and its inputs in the form that it takes."""

import numpy as np
from hierarchicalforecast.methods import MinTraceSparse
from hierarchicalforecast.utils import SMatrix

from flowrec.solvers.threads import available_cores
from flowrec.structure import Structure


def sparse_mint(**options: bool) -> MinTraceSparse:
    """Returns sparse MinT with equal weights, on as many cores as FlowRec uses."""
    return MinTraceSparse("ols", num_threads=available_cores(), **options)


def summing_matrix(structure: Structure) -> SMatrix:
    ids = np.array(structure.ids)
    return SMatrix(structure.S.tocsc(), ids, ids[structure.n_aggregates :])


def ids_by_level(structure: Structure) -> dict[str, np.ndarray]:
    ids = np.array(structure.ids)
    return {level: ids[rows] for level, rows in structure.tags.items()}
