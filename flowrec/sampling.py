"""Draws joint samples of future errors, and takes intervals from samples.

There are two ways to draw. `resample` reuses stretches of the residuals themselves. `draw` follows a calibrated error
distribution, and takes only the correlations from the residuals.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from flowrec.arrays import INTEGER_TOLERANCE, TINY, Floats, Ints
from flowrec.blocks import by_blocks, rowwise
from flowrec.calibration import ErrorDistribution
from flowrec.solvers.kernels import kernel

STEP_CORRELATION = 0.7  # of one step's error with the next
CORRELATION_PERIODS = 200  # `draw` takes correlations from this many of the latest residuals
MAX_RESIDUAL_RATIO = 4  # in those correlations, no residual counts for more than this many times the series' mean one
INDEPENDENT_NOISE = 0.05  # the deviation of the noise that a series has to itself, beside the 1 that it shares


def borrow_residuals(residuals: Floats, base: Floats, seed: int) -> Floats:
    """Returns the residuals, `(series, periods)`, with some for each series that has none.

    Such a series is not certain. It gets the residuals of the series whose base forecast is nearest in size, in a
    random order and scaled by the square root of the ratio of the sizes.
    """
    rng = np.random.default_rng([seed, 1])  # a stream apart from that of `resample`
    sizes = np.abs(np.nan_to_num(base)).mean(axis=1)
    lacking = np.isnan(residuals).all(axis=1)
    lenders = np.flatnonzero(~lacking & (sizes > 0))
    completed = residuals.copy()
    if not len(lenders):
        return completed
    for row in np.flatnonzero(lacking):
        lender = lenders[np.abs(sizes[lenders] - sizes[row]).argmin()]
        completed[row] = rng.permutation(residuals[lender]) * np.sqrt(sizes[row] / sizes[lender])
    return completed


def resample(residuals: Floats, horizon: int, count: int, seed: int) -> Floats:
    """Draws errors, `(series, steps, samples)`, from residuals, `(series, periods)`.

    A sample is one stretch of all series' residuals, so the errors stay correlated. A stretch wraps round at the end,
    and is used twice, with opposite signs. A gap is filled with one of the series' own residuals.
    """
    rng = np.random.default_rng(seed)
    filled = residuals.copy()
    for row in np.flatnonzero(np.isnan(filled).any(axis=1)):
        gaps = np.isnan(filled[row])
        filled[row, gaps] = 0 if gaps.all() else rng.choice(filled[row, ~gaps], gaps.sum())

    period_count = filled.shape[1]
    pair_starts = np.resize(rng.permutation(period_count), (count + 1) // 2)
    starts = pair_starts.repeat(2)[:count]
    periods = (starts + np.arange(horizon)[:, None]) % period_count
    signs = np.resize([1.0, -1.0], count)
    return filled[:, periods] * signs


def draw(distribution: ErrorDistribution, residuals: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Yields each step's errors, `(series, samples)`.

    This is a Gaussian copula. A series' errors are exactly `count` evenly spaced quantiles of its distribution. They
    are put in the order of *latent* values: random sums of the residuals, which are Gaussian and correlate across
    series as the residuals do. From one step to the next, the latent values follow an autoregression.
    """
    rng = np.random.default_rng(seed)
    loadings = rowwise(_unit_length_residuals, residuals[:, -CORRELATION_PERIODS:])
    # A series without residuals shares nothing with the others.
    noise_scale = np.where(loadings.any(axis=1), INDEPENDENT_NOISE, 1.0)[:, None]
    latent = np.zeros((len(loadings), count))
    quantiles = distribution.quantiles((np.arange(count) + 0.5) / count)
    for step in range(distribution.scale.shape[1]):
        shared_noise = rng.normal(size=(loadings.shape[1], count))
        errors = rng.standard_normal(latent.shape)
        draw_block = partial(_draw_block, step, shared_noise, quantiles)
        by_blocks(draw_block, errors, latent, loadings, noise_scale, distribution.scale, distribution.classes)
        yield errors


def _unit_length_residuals(residuals: Floats) -> Floats:
    """Returns the rows with gaps as zero, outliers clipped, and a Euclidean length of 1 unless they are all zero."""
    table = np.nan_to_num(residuals)
    mean_size = np.abs(table).mean(axis=1, keepdims=True)
    table = np.clip(table / (mean_size + TINY), -MAX_RESIDUAL_RATIO, MAX_RESIDUAL_RATIO)
    return np.asarray(table / np.linalg.norm(table, axis=1, keepdims=True).clip(TINY))


def _draw_block(
    step: int,
    shared_noise: Floats,
    quantiles: Floats,
    errors: Floats,
    latent: Floats,
    loadings: Floats,
    noise_scale: Floats,
    scale: Floats,
    classes: Ints,
) -> None:
    """Advances `latent` by one step and fills `errors`, in place. From `errors` on, the arguments are blocks of series.

    `errors` comes in holding each series' independent standard normal noise, which saves an array of that size.
    """
    innovation = loadings @ shared_noise + noise_scale * errors
    if step == 0:
        latent[:] = innovation
    else:
        latent[:] = STEP_CORRELATION * latent + np.sqrt(1 - STEP_CORRELATION**2) * innovation

    # With each sample's number in the last bits of its value, a sort does what `argsort` does in a third of the time.
    count = latent.shape[1]
    number_bits = 2 ** count.bit_length() - 1
    numbered = ((latent.view(np.int64) & ~number_bits) | np.arange(count)).view(float)
    numbered.sort(axis=1)
    step_scale = np.ascontiguousarray(scale[:, step])
    _assign_quantiles(errors, numbered.view(np.int64), number_bits, quantiles, classes, step_scale)


@kernel
def _assign_quantiles(
    errors: Floats, ranked: Ints, number_bits: int, quantiles: Floats, classes: Ints, scale: Floats
) -> None:
    """Gives the sample of each rank that quantile. The last bits of `ranked[row, rank]` are the sample's number."""
    for row in range(len(errors)):
        for rank in range(errors.shape[1]):
            sample = ranked[row, rank] & number_bits
            errors[row, sample] = quantiles[classes[row], rank] * scale[row]


def interval_names(level: float) -> tuple[str, str]:
    """Names the two ends of an interval, such as `lo-80` and `hi-80`."""
    return f"lo-{level:g}", f"hi-{level:g}"


def intervals_of(samples: Floats, point: Floats, levels: Sequence[float], integer: bool = False) -> dict[str, Floats]:
    """Returns the ends of central intervals by name, each `(series, steps)`. Every interval holds the point forecast.

    Args:
        samples: `(series, steps, samples)`.
        levels: percentages, such as 80.
        integer: whether to round the ends to integers.
    """
    probabilities = np.array([[0.5 - level / 200, 0.5 + level / 200] for level in levels]).reshape(-1, 2)
    quantiles = rowwise(partial(_hazen_quantiles, probabilities), samples)
    ends = np.moveaxis(quantiles, (-2, -1), (0, 1))  # (levels, 2, series, steps)
    if integer:
        # A rounded end goes no further out than a sample, and so stays within the bounds.
        lowest = np.ceil(samples.min(axis=-1) - INTEGER_TOLERANCE)
        highest = np.floor(samples.max(axis=-1) + INTEGER_TOLERANCE)
        ends = np.clip(ends.round(), np.minimum(lowest, point), np.maximum(highest, point))
    intervals = {}
    for level, (low, high) in zip(levels, ends, strict=True):
        low_name, high_name = interval_names(level)
        intervals[low_name] = np.minimum(low, point)
        intervals[high_name] = np.maximum(high, point)
    return intervals


def _hazen_quantiles(probabilities: Floats, samples: Floats) -> Floats:
    """Replaces the last axis of the samples by the axes of `probabilities`.

    NumPy's own `quantile` takes several times as long as this sort.
    """
    ordered = np.sort(samples, axis=-1)
    count = samples.shape[-1]
    positions = (probabilities * count - 0.5).clip(0, count - 1)
    below = ordered[..., np.floor(positions).astype(int)]
    above = ordered[..., np.ceil(positions).astype(int)]
    return np.asarray(np.minimum(below + (above - below) * (positions % 1), above))
