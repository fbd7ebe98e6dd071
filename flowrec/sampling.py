"""Joint samples of future errors from past residuals, and the scale that makes their intervals cover."""

from collections.abc import Sequence

import numpy as np

from flowrec.arrays import Floats

FEWEST_BLOCKS = 12  # fewer blocks that start at the right point of the season, and any start will do
CALIBRATED = (0.8, 0.95)


def draw(residuals: Floats, horizon: int, season: int, count: int, seed: int) -> Floats:
    """Series × step × sample. A sample is one stretch of all series' recent residuals, so errors stay correlated.

    Stretches come in pairs of opposite sign. A gap is filled with one of the series' own residuals.
    """
    rng, recent = np.random.default_rng(seed), residuals[:, -max(20 * season, 2 * horizon, 60) :].copy()
    for row in np.flatnonzero(np.isnan(recent).any(axis=1)):
        gaps = np.isnan(recent[row])
        recent[row, gaps] = 0 if gaps.all() else rng.choice(recent[row, ~gaps], gaps.sum())
    width = recent.shape[1]
    if width // season >= FEWEST_BLOCKS:
        width -= width % season
        recent, starts = recent[:, -width:], np.arange(0, width, season)
    else:
        starts = np.arange(width)
    starts = np.resize(rng.permutation(starts), (count + 1) // 2).repeat(2)[:count]
    return recent[:, (starts + np.arange(horizon)[:, None]) % width] * np.resize([1.0, -1.0], count)


def needed_scales(draws: Floats, errors: Floats) -> Floats:
    """Level × series × step: how much each interval must stretch to reach its error. NaN if it has no width."""
    widths = np.quantile(draws, [(1 + level) / 2 for level in CALIBRATED], axis=-1)
    flat = widths <= 1e-9 * np.abs(draws).max(initial=0)
    return np.abs(errors) / np.where(flat, np.nan, widths)


def calibrate(needed: Sequence[Floats], horizon: int) -> Floats:
    """A scale for each step, a · stepᵇ, with which the intervals would have covered in these windows as stated."""
    ratios = np.concatenate(needed, axis=1) if needed else np.zeros((len(CALIBRATED), 0, horizon))
    steps = np.arange(1.0, horizon + 1)
    typical = np.array([_quantile(ratios[0, :, step], CALIBRATED[0]) for step in range(horizon)])
    known = typical > 0
    growth = np.polyfit(np.log(steps[known]), np.log(typical[known]), 1)[0] if known.sum() > 1 else 0.0
    shape = steps ** np.clip(growth, 0, 1)
    sizes = np.array([_quantile(ratio / shape, level) for ratio, level in zip(ratios, CALIBRATED, strict=True)])
    return shape * (np.exp(np.log(sizes[sizes > 0]).mean()) if (sizes > 0).any() else 1.0)


def _quantile(values: Floats, level: float) -> float:
    values = values[~np.isnan(values)]
    return float(np.quantile(values, level)) if len(values) else np.nan
