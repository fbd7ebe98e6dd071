"""How large each forecast's error will be, learnt from residuals and from the errors of earlier forecasts.

The mean absolute error of a series and step is exp(θ · x). x holds the logarithms of the series' typical residual, its
level, the forecast, the step, and its own record in the other windows. θ is fitted over all series, and starts from
what is usual. The errors' shape, in units of that mean, is taken by class of size, since a total errs unlike its parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
class Terms:
    """What x is made of. Only a sample of its cells is ever laid out."""

    typical: Floats  # the unit, which is zero for a series that never errs
    height: Floats  # series × step
    noisy: Floats
    rank: Floats
    record: Floats

    def at(self, rows: Ints, steps: Ints) -> Floats:
        height, noisy = self.height[rows, steps], self.noisy[rows]
        own = height, np.log(steps + 1.0), noisy, height * noisy / 2, self.rank[rows], self.record[rows]
        return np.column_stack([np.ones(len(rows)), *own])

    def expected(self, theta: Floats) -> Floats:
        """Series × step, in units of `typical`."""
        own = theta[0] + theta[3] * self.noisy + theta[5] * self.rank + theta[6] * self.record
        steps = theta[2] * np.log(np.arange(1.0, self.height.shape[1] + 1))
        return np.asarray(np.exp((theta[1] + theta[4] / 2 * self.noisy)[:, None] * self.height + own[:, None] + steps))

    def with_record(self, record: Floats) -> "Terms":
        return replace(self, record=np.log((record[0] + 4) / (record[1] + 4)))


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

    @cached_property
    def terms(self) -> "Terms":
        typical = np.where(self.typical > 1e-9 * self.level, self.typical, 0.0)
        size = self.level + typical + 1e-300
        height = np.log((np.abs(self.point) / size[:, None] + 0.02).clip(0, 20))
        noisy, rank = np.log(((typical + 1e-300) / size).clip(1e-3)), pd.Series(self.level).rank().to_numpy()
        centred = noisy - np.median(noisy[typical > 0]) if typical.any() else noisy
        return Terms(typical, height, centred, rank / len(size) - 0.5, np.zeros(len(size)))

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
    terms = [one.outlook.terms for one in windows]
    units = (np.where(one.typical > 0, one.typical + 1e-300, np.nan)[:, None] for one in terms)
    ratios: list[Floats] = [np.abs(window.errors) / unit for window, unit in zip(windows, units, strict=True)]
    theta = _fit(terms, ratios)

    # Each series' errors so far against those expected. A window is judged without its own.
    records = np.zeros((len(windows), 2, len(now.level) + 1))
    for record, window, own, ratio in zip(records, windows, terms, ratios, strict=True):
        worth = np.sqrt((~np.isnan(ratio)).sum(axis=1))
        record[:, window.rows] = np.nansum((ratio / own.expected(theta)).clip(0, 8), axis=1) / worth.clip(1), worth
    records[..., -1] = 0
    total = records.sum(axis=0)
    terms = [
        own.with_record((total - mine)[:, one.rows]) for own, mine, one in zip(terms, records, windows, strict=True)
    ]
    theta = _fit(terms, ratios)
    scores: list[Floats] = [ratio / own.expected(theta) for own, ratio in zip(terms, ratios, strict=True)]
    scale = now.terms.typical[:, None] * now.terms.with_record(total[:, :-1]).expected(theta)
    return Spread(scale, now.classes, _shapes(scores, [one.outlook.classes for one in windows]))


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


def _fit(terms: list[Terms], ratios: list[Floats]) -> Floats:
    """A gamma regression, pulled towards what is usual. No error counts for more than eight times what was expected."""
    cells = [np.flatnonzero(~np.isnan(one)) for one in ratios]
    if not (ends := np.cumsum([0, *map(len, cells)]))[-1]:
        return USUAL
    every = -(-ends[-1] // MOST_CELLS) | 1
    places = [
        np.divmod(own[-start % every :: every], ratios[0].shape[1]) for own, start in zip(cells, ends, strict=False)
    ]
    design = np.concatenate([own.at(*place) for own, place in zip(terms, places, strict=True)])
    target, theta = np.concatenate([own[place] for own, place in zip(ratios, places, strict=True)]), USUAL.copy()
    pull = np.diag([2.0, *[PULL / len(terms) * (1 + len(target) / 2000)] * (len(USUAL) - 1)])
    curvature = design.T @ design + pull
    for _ in range(12):
        misfit = np.minimum(target / np.exp(design @ theta), 8) - 1
        theta += np.linalg.solve(curvature, design.T @ misfit - pull @ (theta - USUAL)).clip(-1, 1)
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
    return share * np.interp(GRID * (len(values) - 1), np.arange(len(values)), np.sort(values)) + (
        1 - share
    ) * usual, float(count)
