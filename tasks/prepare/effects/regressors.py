"""The effect of known regressors on the logarithm of each series.

A bottom series is regressed on its own regressors and on those of the aggregates above it, because a promotion also
takes flow from its neighbours. An aggregate starts from its parts' effects, and is then regressed on what they leave.
The coefficients of a series are shrunk towards those of its level.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table, by_blocks, rowwise
from flowrec.structure import Structure
from flowrec.tasks.prepare.averages import ancestor_weights, part_weights
from flowrec.tasks.prepare.effects.filters import irregular
from flowrec.tasks.prepare.effects.regression import RegressionSums, shrunk_coefficients
from flowrec.tasks.prepare.regressor_values import past_range
from flowrec.tasks.prepare.tables import map_rows, matrix_product, rows_from, stack_tables, tabulate_rows

MAX_EFFECT = 6  # on the logarithm, up or down: a factor of about 400
MIN_AGGREGATE_FACTOR = 1e-3  # keeps the logarithm finite where an aggregate's parts are switched off
NEIGHBOUR_LEVELS = 3  # a bottom series responds to the regressors of the last so many levels of aggregates
SQUARE_DIVISOR = 3  # makes the term of a regressor's square smaller than the term of the regressor itself

MAX_EXTRAPOLATION = 0.25  # of the past's range; a future value is clipped this far beyond it
MIN_POSITIVE_SHARE = 0.75  # of the past's lowest value; a regressor that was always positive is clipped there instead
MIN_LOG_RATIO = 1.5  # a positive regressor is taken in logarithms if its highest value is this many times its lowest
MIN_RELATIVE_DEVIATION = 1e-12  # a regressor that varies less than this share of its size is constant


def regressor_effects(
    structure: Structure,
    logs: Table,
    usable: Table,
    off: Table,
    volume: Floats,
    regressors: dict[str, Table],
    cycle: int,
) -> Table:
    """Returns the regressors' joint effect on each series' logarithm, in the shape `(series, all periods)`.

    Args:
        logs, usable: `(series, periods)`, the logarithms and which of them may be regressed.
        off: `(series, all periods)`, where a series is switched off.
        volume: `(series,)`, by which the parts of an aggregate are weighted.
        regressors: Tables of the shape `(series, all periods)`.
    """
    aggregate_count = structure.n_aggregates
    past_count = logs.shape[1]
    standardised = [_standardise(table, past_count) for table in regressors.values()]
    aggregate_regressors = [table[:aggregate_count] for table in standardised]
    levels = [rows[rows < aggregate_count] for rows in structure.tags.values() if rows[0] < aggregate_count]

    terms = _BottomTerms(
        own_regressors=[rows_from(table, aggregate_count) for table in standardised],
        neighbours=[
            (ancestor_weights(structure, rows), regressor[rows])
            for rows in levels[-NEIGHBOUR_LEVELS:]
            for regressor in aggregate_regressors
        ],
    )
    bottom = _bottom_effects(terms, rows_from(logs, aggregate_count), rows_from(usable, aggregate_count), cycle)

    aggregates = _effects_from_parts(structure, bottom, off, volume)
    for rows in levels:
        unexplained = irregular(logs[rows], cycle) - irregular(aggregates[rows, :past_count], cycle)
        level_terms = [aggregates[rows], *(regressor[rows] for regressor in aggregate_regressors)]
        coefficients = shrunk_coefficients(RegressionSums.of(level_terms, unexplained, usable[rows], cycle))
        aggregates[rows] += _combine(level_terms, coefficients)
    return stack_tables(aggregates, bottom)


@dataclass(frozen=True)
class _BottomTerms:
    """What the bottom series are regressed on. The terms are built for a block of series at a time."""

    own_regressors: list[Table]  # (bottom series, all periods) each
    # For each level and regressor: its `ancestor_weights`, and the values (the level's aggregates, all periods).
    neighbours: list[tuple[sparse.csr_matrix, Floats]]

    def of(self, paths: Ints) -> list[Floats]:
        """Returns the terms of these bottom series, each in the shape `(paths, all periods)`.

        Each regressor gives its value, its value a period before, and its square. The neighbours' values follow.
        """
        terms = []
        for table in self.own_regressors:
            values = table[paths]
            lagged = np.hstack([values[:, :1], values[:, :-1]])
            terms += [values, lagged, (values**2 - 1) / SQUARE_DIVISOR]
        return terms + [mean_of_ancestors[paths] @ values for mean_of_ancestors, values in self.neighbours]


def _bottom_effects(terms: _BottomTerms, logs: Table, usable: Table, cycle: int) -> Table:
    """Returns the effects on the bottom series, scaled so that their factors have a mean of 1 over the past."""
    all_paths = np.arange(len(logs))
    past_count = logs.shape[1]

    def sums_of(paths: Ints, block_logs: Floats, block_usable: Mask) -> RegressionSums:
        return RegressionSums.of(terms.of(paths), irregular(block_logs, cycle), block_usable, cycle)

    def effects_of(_logs: Floats, paths: Ints, block_coefficients: Floats) -> tuple[Floats]:
        effects = _combine(terms.of(paths), block_coefficients)
        mean_factors = np.exp(effects[:, :past_count]).mean(axis=1, keepdims=True)
        return (effects - np.log(mean_factors),)

    coefficients = shrunk_coefficients(RegressionSums.concatenate(by_blocks(sums_of, all_paths, logs, usable)))
    # The logarithms are passed only because their shape sets the size of the blocks.
    (effects,) = tabulate_rows(effects_of, logs, all_paths, coefficients)
    return effects


def _effects_from_parts(structure: Structure, bottom_effects: Table, off: Table, volume: Floats) -> Floats:
    """Returns the logarithm of the mean factor of each aggregate's parts, or 0 where it is switched off."""
    aggregate_count = structure.n_aggregates
    mean_of_parts = part_weights(structure, volume[aggregate_count:])[:aggregate_count]
    factors = map_rows(
        lambda effects, is_off: np.exp(effects) * ~is_off, bottom_effects, rows_from(off, aggregate_count)
    )
    return np.log(matrix_product(mean_of_parts, factors).clip(MIN_AGGREGATE_FACTOR)) * ~off[:aggregate_count]


def _combine(terms: list[Floats], coefficients: Floats) -> Floats:
    """Returns Σ coefficient · term, within the largest effect. The coefficients have the shape `(series, terms)`."""
    effects = sum(term * coefficients[:, k, None] for k, term in enumerate(terms))
    return np.asarray(np.clip(effects, -MAX_EFFECT, MAX_EFFECT))


def _standardise(regressor: Table, past_count: int) -> Table:
    """Gives each series' past a mean of 0, and all of them together a variance of 1. A constant regressor becomes 0.

    Before that, future values are clipped to a little beyond the past's range, and logarithms may be taken.
    """
    lowest, highest = past_range(regressor, past_count)
    margin = MAX_EXTRAPOLATION * (highest - lowest)
    floor = MIN_POSITIVE_SHARE * lowest if lowest > 0 else lowest - margin
    in_logs = lowest > 0 and highest > MIN_LOG_RATIO * lowest

    def centre(block: Floats) -> Floats:
        block = block.clip(floor, highest + margin)
        if in_logs:
            block = np.log(block)
        return np.asarray(block - block[:, :past_count].mean(axis=1, keepdims=True))

    variances = rowwise(lambda block: centre(block)[:, :past_count].var(axis=1), regressor)
    deviation = np.sqrt(variances.mean())
    varies = deviation > MIN_RELATIVE_DEVIATION * max(abs(lowest), abs(highest))
    divisor = deviation if varies else np.inf
    return map_rows(lambda block: centre(block) / divisor, regressor)
