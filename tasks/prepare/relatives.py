"""Averages along the structure: an aggregate's of its parts, and any series' of the aggregates above it."""

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Mask
from flowrec.structure import Structure


def _averaging(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    totals = np.asarray(matrix.sum(axis=1)).ravel()
    return sparse.csr_matrix(sparse.diags(1 / np.where(totals > 0, totals, 1)) @ matrix)


def volumes(values: Floats) -> Floats:
    """Each series' mean size."""
    return np.nansum(np.abs(values), axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)


def swings_negative(values: Floats) -> Mask:
    """The series that cannot be taken as a level times factors. A return now and then does not make one."""
    return np.asarray(np.nansum(np.minimum(values, 0), axis=1) < -0.02 * np.nansum(np.abs(values), axis=1))


def of_parts(structure: Structure, volume: Floats) -> sparse.csr_matrix:
    """Series × bottom series: the mean of its parts, weighted by their volume."""
    return _averaging(abs(structure.S) @ sparse.diags(volume + 1e-9 * volume.mean() + 1e-300))


def of_ancestors(structure: Structure, rows: np.ndarray, bottom: np.ndarray | slice = slice(None)) -> sparse.csr_matrix:
    """These bottom series × these aggregates: the mean of those that it is part of."""
    return _averaging((structure.A[:, bottom][rows] != 0).T.astype(float))
