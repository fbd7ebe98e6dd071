"""What stands in for a model that cannot fit a series."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.tasks.forecast.families.family import BaseForecast, ModelSpec, Ragged, SeriesForecast, right_aligned

SHORT_HISTORY = 7  # On fewer values, or on less than a season, models fail with errors that do not say so.
EXPLOSION_FACTOR = 1e3  # A fit has failed if it forecasts this many times the largest value so far, for each step.
LONGEST_REASON = 120  # A library's error text is cut to this many characters.


def implausibility(forecast: Floats, history: Floats, model: ModelSpec) -> str:
    """Says why one series' forecast cannot be used, or returns an empty text if it can."""
    if forecast.shape != (model.horizon,) or not np.isfinite(forecast).all():
        return "its forecast is not finite"
    if not history.any() or model.kind == "ConstantModel":
        return ""
    limit = EXPLOSION_FACTOR * model.horizon * np.abs(history).max()
    return "its forecast explodes" if np.abs(forecast).max() > limit else ""


def naive_forecast(model: ModelSpec, history: Floats) -> SeriesForecast:
    """Repeats the last season, or the last value of a history that is shorter than a season."""
    lag = _naive_lag(model, history)
    return SeriesForecast(np.resize(history[-lag:], model.horizon), history[lag:] - history[:-lag])


def fall_back(model: ModelSpec, history: Floats, reason: str) -> SeriesForecast:
    """Returns the naive forecast, with a note that it stands in for the model, and why."""
    naive = naive_forecast(model, history)
    stand_in = "SeasonalNaive" if _naive_lag(model, history) > 1 else "Naive"
    if len(history) < max(model.season, SHORT_HISTORY):
        reason = "it is too short for the model"
    return SeriesForecast(naive.point, naive.residuals, f"{stand_in} ({reason[:LONGEST_REASON]})")


def _naive_lag(model: ModelSpec, history: Floats) -> int:
    return model.season if len(history) >= model.season else 1


def with_fallbacks(model: ModelSpec, series: Ragged, points: Floats, residuals: Floats) -> BaseForecast:
    """Puts the fallback in the place of each implausible forecast. It overwrites those rows of both tables."""
    largest_values = np.nanmax(np.abs(series.table), axis=1)
    # This quick test passes only rows that `implausibility` would pass. A NaN fails it.
    clearly_fine = np.abs(points).max(axis=1) <= EXPLOSION_FACTOR * largest_values
    fallbacks = {}
    for row in np.flatnonzero(~clearly_fine).tolist():
        reason = implausibility(points[row], series[row], model)
        if reason:
            stand_in = fall_back(model, series[row], reason)
            points[row] = stand_in.point
            residuals[row] = right_aligned(stand_in.residuals, residuals.shape[1])
            fallbacks[row] = stand_in.fallback
    return BaseForecast(points, residuals, fallbacks=fallbacks)
