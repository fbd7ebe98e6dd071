"""Joint samples of future errors, and the intervals of samples."""

from collections.abc import Sequence

import numpy as np

from flowrec.arrays import Floats
from flowrec.calibration import Spread

LASTING = 0.7  # the correlation of one step's error with the next


def with_borrowed(residuals: Floats, base: Floats, seed: int) -> Floats:
    """A series with no residuals is not certain: it errs like the one nearest in size, at other times."""
    rng, sizes, found = np.random.default_rng([seed, 1]), np.abs(np.nan_to_num(base)).mean(axis=1), residuals.copy()
    lacking = np.isnan(residuals).all(axis=1)
    lenders = np.flatnonzero(~lacking & (sizes > 0))
    for row in np.flatnonzero(lacking & bool(len(lenders))):
        lender = lenders[np.abs(sizes[lenders] - sizes[row]).argmin()]
        found[row] = rng.permutation(residuals[lender]) * np.sqrt(sizes[row] / sizes[lender])
    return found


def resample(residuals: Floats, horizon: int, count: int, seed: int) -> Floats:
    """Series × step × sample. A sample is one stretch of all series' residuals, so errors stay correlated.

    Stretches come in pairs of opposite sign. A gap is filled with one of the series' own residuals.
    """
    rng, recent = np.random.default_rng(seed), residuals.copy()
    for row in np.flatnonzero(np.isnan(recent).any(axis=1)):
        gaps = np.isnan(recent[row])
        recent[row, gaps] = 0 if gaps.all() else rng.choice(recent[row, ~gaps], gaps.sum())
    width = recent.shape[1]
    starts = np.resize(rng.permutation(width), (count + 1) // 2).repeat(2)[:count]
    return recent[:, (starts + np.arange(horizon)[:, None]) % width] * np.resize([1.0, -1.0], count)


def draw(spread: Spread, residuals: Floats, count: int, seed: int) -> Floats:
    """Series × step × sample, with exactly the quantiles of `spread`, in an order correlated as the residuals are.

    The order is that of random sums of the residuals, which are Gaussian with their covariance.
    """
    rng, table = np.random.default_rng(seed), np.nan_to_num(residuals[:, -200:])
    sizes = np.abs(table).mean(axis=1, keepdims=True) + 1e-300
    table = np.clip(table / sizes, -4, 4)
    table /= np.linalg.norm(table, axis=1, keepdims=True).clip(1e-300)
    own = np.where(table.any(axis=1), 0.05, 1.0)[:, None]
    quantiles, errors = spread.quantiles((np.arange(count) + 0.5) / count), np.empty((*spread.scale.shape, count))
    order = np.zeros((len(table), count))
    for step in range(errors.shape[1]):
        fresh = table @ rng.normal(size=(table.shape[1], count)) + own * rng.normal(size=order.shape)
        order = LASTING * order + np.sqrt(1 - LASTING**2) * fresh if step else fresh
        np.put_along_axis(errors[:, step], order.argsort(axis=1), quantiles * spread.scale[:, step, None], axis=1)
    return errors


def interval_names(level: float) -> tuple[str, str]:
    return f"lo-{level:g}", f"hi-{level:g}"


def intervals_of(samples: Floats, point: Floats, levels: Sequence[float], whole: bool = False) -> dict[str, Floats]:
    """`lo-80`, `hi-80` and so on, over the last axis. Each interval holds the point forecast."""
    found: dict[str, Floats] = {}
    ends = np.quantile(samples, [[0.5 - level / 200, 0.5 + level / 200] for level in levels], axis=-1, method="hazen")
    if whole:  # no further out than a sample, and so within the bounds
        least, most = np.ceil(samples.min(axis=-1) - 1e-9), np.floor(samples.max(axis=-1) + 1e-9)
        ends = np.clip(ends.round(), np.minimum(least, point), np.maximum(most, point))
    for level, (low, high) in zip(levels, ends, strict=True):
        found |= dict(zip(interval_names(level), (np.minimum(low, point), np.maximum(high, point)), strict=True))
    return found
