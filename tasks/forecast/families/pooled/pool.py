"""Some series with their relatives, regressors and dates, ready for a pooled model."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.structure import Structure
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt, Frame
from flowrec.tasks.forecast.families.pooled.features import Features, Rows
from flowrec.tasks.forecast.families.pooled.survey import Survey


class Pool:
    def __init__(self, frame: Frame, survey: Survey, structure: Structure, part: Excerpt) -> None:
        self.rhythm, self.dates = frame.rhythm, frame.dates
        self.starts, self.levels = survey.starts[part.rows], survey.levels[part.rows]
        self.size = np.log(survey.volume[part.rows] / survey.volume.max() + 1e-12)
        tables = zip((*part.known, *part.past), survey.scales, strict=True)
        standard = [((table - mean) / spread).clip(-8, 8) for table, (mean, spread) in tables]
        self.known, self.past = standard[: len(part.known)], standard[len(part.known) :]
        self.relatives = survey.relatives_of(structure, part.rows)
        self.values = _with_borrowed_past(part.values, self.relatives, self.rhythm.cycles[0])

    def features(self, rows: slice) -> Features:
        known, past = ([table[rows] for table in tables] for tables in (self.known, self.past))
        return Features(self.values[rows], self.relatives[rows], known, past, self.rhythm)

    def table(self, found: Rows, linear: Floats, series: Ints, targets: Ints) -> Floats:
        """What the trees see."""
        own = [self.levels[series], self.size[series], linear]
        return np.column_stack([found.rivals, found.traits, found.others, *own, self.dates[targets]]).astype(np.float32)


def _with_borrowed_past(values: Floats, relatives: Floats, cycle: int) -> Floats:
    """Before its first value, a series has its relatives' season at its own first level."""
    values, starts = values.copy(), np.isnan(values).argmin(axis=1)
    for start in np.unique(starts[starts > 0]):
        rows, turns = np.flatnonzero(starts == start), min(start // cycle, 6)
        own, shape = values[rows, start : start + max(2 * cycle, 8)], np.ones((len(rows), cycle))
        if turns:
            theirs = relatives[rows, start - turns * cycle : start].reshape(len(rows), turns, cycle).mean(axis=1)
            seen = theirs[:, np.arange(own.shape[1]) % cycle].mean(axis=1, keepdims=True)
            np.divide(theirs, seen, out=shape, where=seen > 0.1 * np.abs(theirs).mean(axis=1, keepdims=True))
        values[rows, :start] = own.mean(axis=1, keepdims=True) * shape[:, (np.arange(start) - start) % cycle]
    return values
