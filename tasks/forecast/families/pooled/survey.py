"""What a pooled model needs to know of all series together, gathered from one batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.blocks import CELLS, blocks
from flowrec.structure import Structure
from flowrec.tasks.forecast.families.family import Batch
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt, Frame
from flowrec.tasks.prepare.relatives import of_ancestors, of_parts, volumes


@dataclass(frozen=True)
class Survey:
    volume: Floats  # of each series
    starts: Ints
    levels: Ints
    shapes: Floats  # of the aggregates that have several parts, and last that of all series together
    relatives: Floats  # of the aggregates
    scales: Floats  # regressor × its mean and spread

    @classmethod
    def of(cls, frame: Frame, batches: Sequence[Batch], structure: Structure) -> "Survey":
        m, count, moments = structure.n_aggregates, frame.count, []
        volume, starts, shapes = np.zeros(len(structure)), np.zeros(len(structure), int), np.zeros((m, count))
        flow, weight = np.zeros(count), np.zeros(count)
        for batch in batches:
            for part in (Excerpt.of(frame, batch, rows) for rows in blocks(len(batch.series), count)):
                own = volume[part.rows] = volumes(part.values)
                starts[part.rows] = (missing := np.isnan(part.values)).argmin(axis=1)
                flow, weight = flow + np.nansum(part.values, axis=0), weight + own @ ~missing
                above = part.rows < m
                shapes[part.rows[above]] = part.values[above] / np.where(own > 0, own, np.nan)[above, None]
                tables = [one[:, :count] for one in (*part.known, *part.past)]
                moments.append([(one.size, one.mean(), one.var(), np.abs(one).max()) for one in tables])
        overall, shapes = flow / np.maximum(weight, 1e-300), shapes[_telling(structure)]
        shapes = np.vstack([np.where(np.isnan(shapes), overall, shapes), overall])
        down, up = _kin(structure, shapes, slice(None)), of_parts(structure, volume[m:])[:m]
        relatives = np.hstack([up @ (down @ shapes[:, part]) for part in blocks(count, len(volume), 100 * CELLS)])
        levels = np.zeros(len(volume), int)
        for number, rows in enumerate(structure.tags.values()):
            levels[rows] = number
        return cls(volume, starts, levels, shapes, relatives, _scales(np.reshape(moments, (len(moments), -1, 4))))

    def relatives_of(self, structure: Structure, rows: Ints) -> Floats:
        """A bottom series has the mean shape of the aggregates above it, and an aggregate the mean of its parts'."""
        m = structure.n_aggregates
        return np.vstack(
            [self.relatives[rows[rows < m]], _kin(structure, self.shapes, rows[rows >= m] - m) @ self.shapes]
        )


def _telling(structure: Structure) -> Ints:
    """An aggregate with one part tells nothing new."""
    return np.flatnonzero(np.diff(structure.A.indptr) > 1)


def _kin(structure: Structure, shapes: Floats, bottom: Ints | slice) -> sparse.csr_matrix:
    """These bottom series × `shapes`."""
    above = of_ancestors(structure, _telling(structure), bottom)
    alone = above @ shapes[:-1].any(axis=1) == 0
    return sparse.hstack([above, sparse.csr_matrix(alone[:, None] * 1.0)], format="csr")


def _scales(moments: Floats) -> Floats:
    """From block × regressor × its size, mean, variance and largest value. A constant's spread is infinite."""
    sizes, means, variances, peaks = moments.transpose(2, 0, 1)
    shares = sizes / sizes.sum(axis=0)
    mean = (shares * means).sum(axis=0)
    spread = np.sqrt((shares * (variances + (means - mean) ** 2)).sum(axis=0))
    return np.column_stack([mean, np.where(spread > 1e-12 * peaks.max(axis=0), spread, np.inf)])
