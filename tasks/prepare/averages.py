"""The sizes of series, and the matrices that average over a series' parts or over the aggregates above it."""

import numpy as np
from scipy import sparse

from flowrec.arrays import TINY, Floats, Ints, Mask
from flowrec.structure import Structure

MAX_RETURNS_SHARE = 0.02  # of a series' volume; with more of it below zero, the series swings negative
MIN_PART_WEIGHT = 1e-9  # of the mean volume, so that an aggregate whose parts have no flow gets their plain mean


def mean_volumes(values: Floats) -> Floats:
    """Returns the mean absolute value of each row of `(series, periods)`, leaving out NaN. An empty row has 0."""
    known_counts = (~np.isnan(values)).sum(axis=1)
    return np.nansum(np.abs(values), axis=1) / np.maximum(known_counts, 1)


def swings_negative(values: Floats) -> Mask:
    """Marks the rows of `(series, periods)` that are negative too often to be a level times factors.

    A return now and then is not enough.
    """
    negative_sums = np.nansum(np.minimum(values, 0), axis=1)
    return np.asarray(negative_sums < -MAX_RETURNS_SHARE * np.nansum(np.abs(values), axis=1))


def part_weights(structure: Structure, volume: Floats) -> sparse.csr_matrix:
    """Returns the matrix `(series, bottom series)` that gives each series the mean of its parts.

    The parts are weighted by `volume`, of the shape `(bottom series,)`.
    """
    weights = volume + MIN_PART_WEIGHT * volume.mean() + TINY
    return _normalise_rows(abs(structure.S) @ sparse.diags(weights))


def ancestor_weights(structure: Structure, aggregates: Ints, bottom: Ints | slice = slice(None)) -> sparse.csr_matrix:
    """Returns the matrix `(bottom, aggregates)` that gives a bottom series the mean of the aggregates that hold it."""
    membership = structure.A[:, bottom][aggregates] != 0
    return _normalise_rows(membership.T.astype(float))


def _normalise_rows(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """Scales each row to a sum of 1. An empty row stays empty."""
    row_sums = np.asarray(matrix.sum(axis=1)).ravel()
    return sparse.csr_matrix(sparse.diags(1 / np.where(row_sums > 0, row_sums, 1)) @ matrix)
