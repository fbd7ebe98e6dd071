"""What a pooled model needs to know of all series together, gathered from one batch at a time.

A series' profile is its history divided by its mean volume. Its relatives' profile is what the structure suggests for
it: a bottom series gets the mean profile of the aggregates above it, and an aggregate the mean of what its parts get.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.blocks import BLOCK_CELLS, blocks
from flowrec.structure import Structure
from flowrec.tasks.forecast.families.family import Batch
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis
from flowrec.tasks.prepare.averages import ancestor_weights, mean_volumes, part_weights

PRODUCT_CELLS = 100 * BLOCK_CELLS  # The bottom series' relatives are worked out for this many values at a time.
CONSTANT = 1e-12  # A regressor whose deviation is below this share of its largest value counts as constant.


@dataclass(frozen=True)
class Survey:
    volume: Floats  # Each series' mean absolute value.
    starts: Ints  # Each series' first period.
    levels: Ints  # The number of each series' level.
    # Of shape (informative aggregates + 1, periods). The last row is the profile of all series together.
    profiles: Floats
    aggregate_relatives: Floats  # Of shape (aggregates, periods).
    regressor_scales: Floats  # Of shape (regressors, 2): the mean and the standard deviation.

    @classmethod
    def of(cls, axis: TimeAxis, batches: Sequence[Batch], structure: Structure) -> "Survey":
        tally = _Tally(structure, axis.periods)
        for batch in batches:
            for rows in blocks(len(batch.series), axis.periods):
                tally.add(Excerpt.of(axis, batch, rows))

        profiles = tally.profiles()
        levels = np.zeros(len(structure), int)
        for number, level_rows in enumerate(structure.tags.values()):
            levels[level_rows] = number
        relatives = _aggregate_relatives(structure, profiles, tally.volume)
        return cls(tally.volume, tally.starts, levels, profiles, relatives, tally.regressor_scales())

    def relatives_of(self, structure: Structure, rows: Ints) -> Floats:
        """Returns the relatives' profile for each of these ascending rows, of shape (rows, periods)."""
        first_bottom = structure.n_aggregates
        of_aggregates = self.aggregate_relatives[rows[rows < first_bottom]]
        bottom = rows[rows >= first_bottom] - first_bottom
        return np.vstack([of_aggregates, _profile_weights(structure, self.profiles, bottom) @ self.profiles])


class _Tally:
    """The sums that a survey is made from."""

    def __init__(self, structure: Structure, periods: int) -> None:
        self.structure = structure
        self.volume = np.zeros(len(structure))
        self.starts = np.zeros(len(structure), int)
        self.aggregate_profiles = np.zeros((structure.n_aggregates, periods))
        self.total_flow = np.zeros(periods)
        self.started_volume = np.zeros(periods)  # The volume of the series that had started by each period.
        self.moments: list[list[tuple[float, ...]]] = []  # By block and regressor: count, mean, variance and peak.

    def add(self, excerpt: Excerpt) -> None:
        volume = mean_volumes(excerpt.values)
        missing = np.isnan(excerpt.values)
        self.volume[excerpt.rows] = volume
        self.starts[excerpt.rows] = missing.argmin(axis=1)
        self.total_flow += np.nansum(excerpt.values, axis=0)
        self.started_volume += volume @ ~missing

        is_aggregate = excerpt.rows < self.structure.n_aggregates
        divisor = np.where(volume > 0, volume, np.nan)
        self.aggregate_profiles[excerpt.rows[is_aggregate]] = excerpt.values[is_aggregate] / divisor[is_aggregate, None]

        histories = [table[:, : len(self.total_flow)] for table in (*excerpt.known, *excerpt.past)]
        self.moments.append([(table.size, table.mean(), table.var(), np.abs(table).max()) for table in histories])

    def profiles(self) -> Floats:
        """Returns the informative aggregates' profiles, and last the overall one, which also fills their gaps."""
        overall = self.total_flow / np.maximum(self.started_volume, 1e-300)
        informative = self.aggregate_profiles[_informative_aggregates(self.structure)]
        return np.vstack([np.where(np.isnan(informative), overall, informative), overall])

    def regressor_scales(self) -> Floats:
        """Pools the blocks' moments. A constant regressor gets an infinite deviation, which scales it to zero."""
        moments = np.reshape(self.moments, (len(self.moments), -1, 4))
        counts, means, variances, peaks = moments.transpose(2, 0, 1)
        shares = counts / counts.sum(axis=0)
        mean = (shares * means).sum(axis=0)
        deviation = np.sqrt((shares * (variances + (means - mean) ** 2)).sum(axis=0))
        varies = deviation > CONSTANT * peaks.max(axis=0)
        return np.column_stack([mean, np.where(varies, deviation, np.inf)])


def _informative_aggregates(structure: Structure) -> Ints:
    """Lists the aggregates with several parts. One with a single part tells that part nothing new."""
    return np.flatnonzero(np.diff(structure.A.indptr) > 1)


def _profile_weights(structure: Structure, profiles: Floats, bottom: Ints | slice) -> sparse.csr_matrix:
    """Returns the weights of the profiles in the relatives of these bottom series, of shape (bottom, profiles).

    A series with no aggregate above it that has any flow gets the overall profile.
    """
    ancestors = ancestor_weights(structure, _informative_aggregates(structure), bottom)
    has_flow = profiles[:-1].any(axis=1)
    alone = ancestors @ has_flow == 0
    return sparse.hstack([ancestors, sparse.csr_matrix(alone[:, None].astype(float))], format="csr")


def _aggregate_relatives(structure: Structure, profiles: Floats, volume: Floats) -> Floats:
    first_bottom = structure.n_aggregates
    to_bottom = _profile_weights(structure, profiles, slice(None))
    to_aggregates = part_weights(structure, volume[first_bottom:])[:first_bottom]
    spans = blocks(profiles.shape[1], len(structure), PRODUCT_CELLS)
    return np.hstack([to_aggregates @ (to_bottom @ profiles[:, periods]) for periods in spans])
