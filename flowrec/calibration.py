"""How large each forecast's error will be, learnt from residuals and from the errors of earlier forecasts.

The mean absolute error of a series and step is exp(θ · x). x holds the logarithms of the series' typical residual, its
level, the forecast, the step, and its own record in the other windows. θ is fitted over all series, and starts from
what is usual. The errors' shape, in units of that mean, is taken by class of size, since a total errs unlike its parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from flowrec.arrays import Floats, Ints
from flowrec.blocks import rowwise

CLASSES = (0.3, 0.6, 0.8, 0.9, 0.97)  # quantiles of the level at which one class ends and the next begins
USUAL = np.array([0.15, 0.6, 0.15, 0.0, 0.0, 0.0, 0.5])  # θ before any window
GRID = (np.arange(400) + 0.5) / 400
PULL = 100  # towards the usual θ
FEW = 30  # independent errors, which count as much as the usual shape
WIDENING = 1.5
WILDEST = 50  # times the expected error. A dormant series that wakes errs by millions of times that
MOST_CELLS = 200_000  # that θ is fitted on


@dataclass(frozen=True)
class Outlook:
    """What is known of each series at a cutoff."""

    point: Floats  # series × step
    typical: Floats  # its recent mean absolute residual
    level: Floats

    @classmethod
    def of(cls, point: Floats, residuals: Floats, history: Floats, season: int) -> "Outlook":
        """Both end at the cutoff, with NaN where nothing is known. A series with few residuals is like the others."""
        memory = max(2 * season, 20)
        own, count, level, swing = rowwise(partial(_sizes, memory), residuals, history).T
        level = np.where(np.isnan(history).all(axis=1), np.abs(point).mean(axis=1), level)
        known = (count >= 5) & (level > 0)
        usual = np.median(own[known] / level[known] ** 0.75) * level**0.75 if known.any() else 0.0
        trust = np.minimum(count / 5, 1)
        return cls(point, trust * own + (1 - trust) * np.maximum(usual, swing), level)

    def terms(self) -> tuple[Floats, Floats]:
        """Series × step × term, less the last; and the typical residual, which is zero for a series that never errs."""
        typical = np.where(self.typical > 1e-9 * self.level, self.typical, 0.0)
        size, safe = (self.level + typical)[:, None] + 1e-300, typical[:, None] + 1e-300
        height = np.log((np.abs(self.point) / size + 0.02).clip(0, 20))
        noisy, steps = np.log((safe / size).clip(1e-3)), np.log(np.arange(1.0, self.point.shape[1] + 1))
        rank = pd.Series(self.level).rank().to_numpy()[:, None] / len(size) - 0.5
        centred = noisy - np.median(noisy[typical > 0]) if typical.any() else noisy
        terms = np.ones(1), height, steps, centred, height * centred / 2, rank
        return np.stack(np.broadcast_arrays(*terms), axis=-1), typical

    @property
    def classes(self) -> Ints:
        return np.searchsorted(np.quantile(self.level, CLASSES), self.level)


@dataclass(frozen=True)
class Window:
    outlook: Outlook
    errors: Floats  # NaN where unknown
    rows: Ints  # each of its series among today's, or -1


@dataclass(frozen=True)
class Spread:
    scale: Floats  # series × step: the mean absolute error
    classes: Ints
    shapes: Floats  # class × `GRID`: quantiles of the absolute error, in those units

    def quantiles(self, chances: Floats) -> Floats:
        """Class × chance, in units of `scale`."""
        sizes = np.array([np.interp(np.abs(2 * chances - 1), GRID, shape) for shape in self.shapes])
        return sizes * np.sign(chances - 0.5)


def calibrate(now: Outlook, windows: Sequence[Window]) -> Spread:
    parts = [(*one.outlook.terms(), np.abs(one.errors), one.rows) for one in windows]
    cells = [~np.isnan(errors) & (typical > 0)[:, None] for _, typical, errors, _ in parts]
    ratios = [errors / (typical[:, None] + 1e-300) for _, typical, errors, _ in parts]
    theta = _fit([terms[known] for (terms, *_), known in zip(parts, cells, strict=True)], ratios, cells, USUAL[:-1])

    # Each series' errors so far against those expected. A window is judged without its own.
    records = np.zeros((len(parts), 2, len(now.level) + 1))
    for record, (terms, _, _, rows), ratio, known in zip(records, parts, ratios, cells, strict=True):
        share = known / np.sqrt(known.sum(axis=1, keepdims=True).clip(1))
        record[:, rows] = (
            (np.where(known, ratio / np.exp(terms @ theta), 0).clip(0, 8) * share).sum(axis=1),
            share.sum(axis=1),
        )
    records[..., -1] = 0

    def with_record(terms: Floats, record: Floats) -> Floats:
        own = np.log((record[0] + 4) / (record[1] + 4))
        return np.concatenate([terms, np.broadcast_to(own[:, None, None], (*terms.shape[:2], 1))], axis=-1)

    total = records.sum(axis=0)
    designs = [
        with_record(terms, (total - own)[:, rows]) for (terms, *_, rows), own in zip(parts, records, strict=True)
    ]
    theta = _fit([design[known] for design, known in zip(designs, cells, strict=True)], ratios, cells, USUAL)
    scores = [
        np.where(known, ratio / np.exp(x @ theta), np.nan)
        for x, ratio, known in zip(designs, ratios, cells, strict=True)
    ]
    terms, typical = now.terms()
    shapes = _shapes(scores, [one.outlook.classes for one in windows])
    return Spread(typical[:, None] * np.exp(with_record(terms, total[:, :-1]) @ theta), now.classes, shapes)


def _sizes(memory: int, residuals: Floats, history: Floats) -> Floats:
    """Series × the typical residual, their number, the level, and the typical distance from the mean."""
    swings = np.abs(history - _fading_mean(history, memory)[0][:, None])
    sizes = (_fading_mean(one, memory)[0] for one in (np.abs(history), swings))
    return np.column_stack([*_fading_mean(np.abs(residuals), memory), *sizes])


def _fading_mean(table: Floats, memory: int) -> tuple[Floats, Floats]:
    """With the number of known values. It fades from each series' last known one."""
    known = ~np.isnan(table)
    if known.all():
        weights = np.exp(np.arange(-table.shape[1], 0) / memory)
        return table @ weights / max(weights.sum(), 1e-300), np.full(len(table), table.shape[1])
    weights = known * np.exp(-known[:, ::-1].cumsum(axis=1)[:, ::-1] / memory)
    return (np.nan_to_num(table) * weights).sum(axis=1) / weights.sum(axis=1).clip(1e-300), known.sum(axis=1)


def _fit(designs: list[Floats], ratios: list[Floats], cells: list[np.ndarray], start: Floats) -> Floats:
    """A gamma regression, pulled towards `start`. No error counts for more than eight times what was expected."""
    if not any(map(len, designs)):
        return start
    design, target = (
        np.concatenate(designs),
        np.concatenate([one[known] for one, known in zip(ratios, cells, strict=True)]),
    )
    every = -(-len(target) // MOST_CELLS) | 1
    design, target, theta = design[::every], target[::every], start.copy()
    pull = np.diag([2.0, *[PULL / len(designs) * (1 + len(target) / 2000)] * (len(start) - 1)])
    curvature = design.T @ design + pull
    for _ in range(12):
        misfit = np.minimum(target / np.exp(design @ theta), 8) - 1
        theta += np.linalg.solve(curvature, design.T @ misfit - pull @ (theta - start)).clip(-1, 1)
    return theta


def _shapes(scores: list[Floats], classes: list[Ints]) -> Floats:
    """A class with few errors of its own has those of all classes, and with few of those, Student's t.

    Large series err together, so a few windows show only a few of their errors, and their quantiles are widened for it.
    """
    student = special.stdtrit(4, (1 + GRID) / 2)
    shapes = np.tile(student / student.mean(), (len(CLASSES) + 1, 1))
    if not scores:
        return shapes
    overall = _mixed(scores, shapes[0])[0]
    for k in range(len(shapes)):
        own, count = _mixed([one[members == k] for one, members in zip(scores, classes, strict=True)], overall)
        shapes[k] = own * (1 + WIDENING * (1 + student**2) / (count + 5))
    return shapes


def _mixed(scores: list[Floats], usual: Floats) -> tuple[Floats, float]:
    """Their quantiles, mixed with the usual ones by how many independent errors they are worth; and that number."""
    known = [np.minimum(one[~np.isnan(one)], WILDEST) for one in scores]
    values = np.concatenate(known)
    if not len(values):
        return usual, float(FEW)
    means = [np.minimum(one, 8).mean() for one in known if len(one)]
    between = np.var(means, ddof=1) if len(means) > 1 else 0.1
    count = min(len(values), len(means) * np.minimum(values, 8).var() / (between + 1e-3))
    share = (count + 1e-9) / (count + FEW)
    return share * np.quantile(values, GRID) + (1 - share) * usual, float(count)
