"""Joint samples of future errors, and the intervals of samples."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.blocks import by_blocks, rowwise
from flowrec.calibration import Spread
from flowrec.solvers.kernels import kernel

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


def draw(spread: Spread, residuals: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Each step's series × sample, with exactly the quantiles of `spread`, ordered to correlate as the residuals do.

    The order is that of random sums of the residuals, which are Gaussian with their covariance.
    """
    rng, table = np.random.default_rng(seed), rowwise(_directions, residuals[:, -200:])
    own, order = np.where(table.any(axis=1), 0.05, 1.0)[:, None], np.zeros((len(table), count))
    quantiles = spread.quantiles((np.arange(count) + 0.5) / count)
    places = 2 ** count.bit_length() - 1

    def arrange(
        step: int,
        common: Floats,
        errors: Floats,
        order: Floats,
        table: Floats,
        own: Floats,
        scale: Floats,
        classes: Ints,
    ) -> None:
        fresh = table @ common + own * errors
        order[:] = LASTING * order + np.sqrt(1 - LASTING**2) * fresh if step else fresh
        # With each one's place in its last bits, a sort does what `argsort` does in a third of the time.
        marked = ((order.view(np.int64) & ~places) | np.arange(count)).view(float)
        marked.sort(axis=1)
        _deal(errors, marked.view(np.int64), places, quantiles, classes, np.ascontiguousarray(scale[:, step]))

    for step in range(spread.scale.shape[1]):
        common, errors = rng.normal(size=(table.shape[1], count)), rng.standard_normal(order.shape)
        by_blocks(partial(arrange, step, common), errors, order, table, own, spread.scale, spread.classes)
        yield errors


@kernel
def _deal(errors: Floats, ranked: Ints, places: int, quantiles: Floats, classes: Ints, scale: Floats) -> None:
    for row in range(len(errors)):
        for rank in range(errors.shape[1]):
            errors[row, ranked[row, rank] & places] = quantiles[classes[row], rank] * scale[row]


def _directions(residuals: Floats) -> Floats:
    table = np.nan_to_num(residuals)
    table = np.clip(table / (np.abs(table).mean(axis=1, keepdims=True) + 1e-300), -4, 4)
    return np.asarray(table / np.linalg.norm(table, axis=1, keepdims=True).clip(1e-300))


def interval_names(level: float) -> tuple[str, str]:
    return f"lo-{level:g}", f"hi-{level:g}"


def intervals_of(samples: Floats, point: Floats, levels: Sequence[float], whole: bool = False) -> dict[str, Floats]:
    """`lo-80`, `hi-80` and so on, over the last axis. Each interval holds the point forecast."""
    found: dict[str, Floats] = {}
    chances = np.array([[0.5 - level / 200, 0.5 + level / 200] for level in levels]).reshape(-1, 2)
    ends = np.moveaxis(rowwise(partial(_quantiles, chances), samples), (-2, -1), (0, 1))
    if whole:  # no further out than a sample, and so within the bounds
        least, most = np.ceil(samples.min(axis=-1) - 1e-9), np.floor(samples.max(axis=-1) + 1e-9)
        ends = np.clip(ends.round(), np.minimum(least, point), np.maximum(most, point))
    for level, (low, high) in zip(levels, ends, strict=True):
        found |= dict(zip(interval_names(level), (np.minimum(low, point), np.maximum(high, point)), strict=True))
    return found


def _quantiles(chances: Floats, samples: Floats) -> Floats:
    """Hazen's, over the last axis. NumPy's own selection takes several times as long as a sort."""
    ordered, last = np.sort(samples, axis=-1), samples.shape[-1] - 1
    places = (chances * (last + 1) - 0.5).clip(0, last)
    low, high = (ordered[..., one.astype(int)] for one in (np.floor(places), np.ceil(places)))
    return np.asarray(np.minimum(low + (high - low) * (places % 1), high))
