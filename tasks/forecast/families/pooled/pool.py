"""Some series with their relatives and standardised regressors, ready for a pooled model."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.structure import Structure
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt
from flowrec.tasks.forecast.families.pooled.features import FeatureRows, Features
from flowrec.tasks.forecast.families.pooled.survey import Survey
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis

LARGEST_Z_SCORE = 8
# A series that starts late borrows the season of its relatives' last cycles, at the level of its own first periods.
BORROWED_CYCLES = 6
FEWEST_FIRST_PERIODS = 8
QUIET_PHASES = 0.1  # If it began in phases with less than this share of the usual flow, it borrows no season.


class Pool:
    """All tables have a row for each series of the excerpt, and no gap."""

    def __init__(self, axis: TimeAxis, survey: Survey, structure: Structure, excerpt: Excerpt) -> None:
        self.axis = axis
        self.starts = survey.starts[excerpt.rows]
        self.levels = survey.levels[excerpt.rows]
        self.log_size = np.log(survey.volume[excerpt.rows] / survey.volume.max() + 1e-12)
        self.relatives = survey.relatives_of(structure, excerpt.rows)
        self.values = _with_borrowed_past(excerpt.values, self.relatives, axis.cycles[0])

        standardised = []
        for table, (mean, deviation) in zip((*excerpt.known, *excerpt.past), survey.regressor_scales, strict=True):
            standardised.append(((table - mean) / deviation).clip(-LARGEST_Z_SCORE, LARGEST_Z_SCORE))
        self.known = standardised[: len(excerpt.known)]
        self.past = standardised[len(excerpt.known) :]

    def features(self, rows: slice) -> Features:
        known = [table[rows] for table in self.known]
        past = [table[rows] for table in self.past]
        return Features(self.values[rows], self.relatives[rows], known, past, self.axis)

    def tree_table(self, features: FeatureRows, linear: Floats, series: Ints, targets: Ints) -> Floats:
        """Returns what the trees see: the features, each row's series, the linear model's answer and the date."""
        columns: list[np.ndarray] = [features.rivals, features.traits, features.for_trees]
        columns += [self.levels[series], self.log_size[series], linear, self.axis.dates[targets]]
        return np.column_stack(columns).astype(np.float32)


def _with_borrowed_past(values: Floats, relatives: Floats, cycle: int) -> Floats:
    """Gives each series a past before its first value: its relatives' season, at its own first level."""
    values = values.copy()
    starts = np.isnan(values).argmin(axis=1)
    for start in np.unique(starts[starts > 0]):
        rows = np.flatnonzero(starts == start)
        first_values = values[rows, start : start + max(2 * cycle, FEWEST_FIRST_PERIODS)]
        index = _borrowed_index(relatives[rows, :start], cycle, first_values.shape[1])
        phases = (np.arange(start) - start) % cycle
        values[rows, :start] = first_values.mean(axis=1, keepdims=True) * index[:, phases]
    return values


def _borrowed_index(relatives: Floats, cycle: int, first_periods: int) -> Floats:
    """Returns the relatives' last season, of shape (series, phases), with a mean of 1 over the periods that follow."""
    index = np.ones((len(relatives), cycle))
    cycle_count = min(relatives.shape[1] // cycle, BORROWED_CYCLES)
    if not cycle_count:
        return index
    season = relatives[:, -cycle_count * cycle :].reshape(len(relatives), cycle_count, cycle).mean(axis=1)
    in_first_periods = season[:, np.arange(first_periods) % cycle].mean(axis=1, keepdims=True)
    usable = in_first_periods > QUIET_PHASES * np.abs(season).mean(axis=1, keepdims=True)
    return np.divide(season, in_first_periods, out=index, where=usable)
