"""Joint samples of future errors from past residuals, and the calibration that makes their intervals cover."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.structure import Structure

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


@dataclass(frozen=True)
class Calibration:
    scale: Floats  # for each step
    floor: float = 0.0  # the size of the noise that each bottom series gets besides

    def apply(self, draws: Floats, structure: Structure, seed: int) -> Floats:
        """Series that have never erred get no noise, and draws that repeat get the same."""
        bottom = draws[structure.n_aggregates :]
        distinct, which = np.unique(draws.sum(axis=(0, 1)), return_inverse=True)
        noise = np.random.default_rng([seed, 1]).laplace(0, self.floor, (*bottom.shape[:2], len(distinct)))
        noise[_negligible(np.abs(bottom).max(axis=(1, 2)))] = 0
        summed = structure.aggregate(noise.reshape(len(noise), -1)).reshape(*draws.shape[:2], -1)
        return draws * self.scale[:, None] + summed[..., which]


def half_widths(draws: Floats) -> Floats:
    """Level × series × step, for the levels that are calibrated."""
    widths = np.quantile(draws, [(1 + level) / 2 for level in CALIBRATED], axis=-1)
    return np.where(_negligible(widths), 0.0, widths)


def calibrate(windows: Sequence[tuple[Floats, Floats]], horizon: int) -> Calibration:
    """With which the intervals would have covered as stated, given each window's half widths and errors.

    The scale is a · stepᵇ. A series that is nearly dormant needs a huge one when it wakes, which must not widen all
    the others. So an interval narrower than the mean counts that much less, and the floor covers what is then missed.
    """
    if not windows:
        return Calibration(np.ones(horizon))
    errors = np.abs(np.concatenate([errors for _, errors in windows]))
    known = ~np.isnan(errors)
    widths = np.concatenate([widths for widths, _ in windows], axis=1) * known
    if not widths[0].any():
        return Calibration(np.ones(horizon))
    ratios = errors / np.where(widths > 0, widths, np.inf)
    votes = np.array([np.minimum(one, one[one > 0].mean()) for one in widths])

    steps = np.arange(1.0, horizon + 1)
    typical = np.array([_quantile(ratios[0, :, k], votes[0, :, k], CALIBRATED[0]) for k in range(horizon)])
    usable = typical > 0
    growth = np.polyfit(np.log(steps[usable]), np.log(typical[usable]), 1)[0] if usable.sum() > 1 else 0.0
    shape = steps ** np.clip(growth, 0, 1)
    sizes = np.array(list(map(_quantile, ratios / shape, votes, CALIBRATED)))
    scale = shape * (np.exp(np.log(sizes[sizes > 0]).mean()) if (sizes > 0).any() else 1.0)

    cells = known & widths.any(axis=(0, 2))[:, None]
    floors = [_floor((one * scale)[cells], errors[cells], level) for one, level in zip(widths, CALIBRATED, strict=True)]
    return Calibration(scale, float(np.mean(floors)))


def _floor(widths: Floats, errors: Floats, level: float) -> float:
    """The Laplace noise that lifts coverage to this level; but no more than the intervals that it swamps call for."""
    missed, reach = np.sqrt(np.maximum(errors**2 - widths**2, 0)), np.inf
    while (swamped := widths < reach).any() and (needed := np.quantile(missed[swamped], level)) < 0.99 * reach:
        reach = needed
    return float(reach / -np.log1p(-level))


def _negligible(sizes: Floats) -> Mask:
    return sizes <= 1e-9 * sizes.max(initial=0)


def _quantile(values: Floats, weights: Floats, level: float) -> float:
    counted = weights > 0
    if not counted.any():
        return np.nan
    return float(np.quantile(values[counted], level, weights=weights[counted], method="inverted_cdf"))
