"""The naive models and seasonal smoothing, as statsforecast defines them, for all series of a batch at once.

All three keep one state for each phase of a cycle, and move it by `alpha` towards each new value of that phase.
`SeasonalNaive` is the case alpha = 1, and `Naive` has a cycle of one period too.
"""

from collections.abc import Collection

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.tasks.forecast.families.arguments import require_count, require_known
from flowrec.tasks.forecast.families.fallback import with_fallbacks
from flowrec.tasks.forecast.families.family import BaseForecast, Batch, Family, ModelSpec, Ragged

ARGUMENTS = {
    "Naive": (),
    "SeasonalNaive": ("season_length",),
    "SeasonalExponentialSmoothing": ("season_length", "alpha"),
}
SECONDS_PER_SERIES = 2e-6
SECONDS_PER_VALUE = 1e-7


class Seasonal(Family):
    def kinds(self) -> Collection[str]:
        return ARGUMENTS

    def validate(self, model: ModelSpec) -> None:
        require_known(model.arguments, {*ARGUMENTS[model.kind], "alias", "max_history"}, model.kind)
        require_count(model.arguments, "season_length")
        require_count(model.arguments, "max_history")
        if "alpha" in ARGUMENTS[model.kind] and type(model.arguments.get("alpha")) not in (int, float):
            raise InputError(f"{model.kind} needs `alpha`, a number from 0 to 1")

    def cost(self, model: ModelSpec, series: int, periods: int) -> float:
        return series * (SECONDS_PER_SERIES + periods * SECONDS_PER_VALUE)

    def context_length(self, model: ModelSpec) -> int | None:
        max_history = model.arguments.get("max_history")
        if _smooths(model):
            return max_history
        # A naive model needs only enough to give its residuals.
        needed = max(_cycle(model), model.season) + model.kept_residuals
        return min(max_history or needed, needed)

    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        cycle = _cycle(model)
        alpha = model.arguments.get("alpha", 1)
        cycles = _by_cycle(batch.series, cycle, drop_partial=_smooths(model))
        state = np.full((len(batch.series), cycle), np.nan)
        residuals = np.empty_like(cycles)
        for turn in range(cycles.shape[1]):
            values = cycles[:, turn]
            residuals[:, turn] = values - state
            state = np.where(np.isnan(state), values, alpha * values + (1 - alpha) * state)
        points = state[:, np.arange(model.horizon) % cycle]
        return with_fallbacks(model, batch.series, points, residuals.reshape(len(batch.series), -1))


def _smooths(model: ModelSpec) -> bool:
    return "alpha" in model.arguments


def _cycle(model: ModelSpec) -> int:
    return 1 if model.kind == "Naive" else int(model.arguments.get("season_length", model.season))


def _by_cycle(series: Ragged, cycle: int, drop_partial: bool) -> Floats:
    """Cuts the series into cycles that end at the cutoff, of shape (series, cycles, phases), with NaN in front.

    With `drop_partial`, each series starts with its first complete cycle.
    """
    width = series.table.shape[1]
    starts = series.starts + series.lengths % cycle if drop_partial else series.starts
    values = np.where(np.arange(width) < starts[:, None], np.nan, series.table)
    padded = np.pad(values, ((0, 0), (-width % cycle, 0)), constant_values=np.nan)
    return padded.reshape(len(series), -1, cycle)
