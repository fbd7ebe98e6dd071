"""What stands in for a model that cannot fit a series."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.tasks.forecast.families.family import Fit, Fits, Ragged, Spec

SHORT = 7  # values; on fewer, or less than a season, models fail with errors that do not say so
WILD = 1e3  # a forecast this many times the largest value so far is a failed fit


def implausible(forecast: Floats, y: Floats, model: Spec) -> str:
    if forecast.shape != (model.horizon,) or not np.isfinite(forecast).all():
        return "its forecast is not finite"
    wild = y.any() and np.abs(forecast).max() > WILD * model.horizon * np.abs(y).max()
    return "its forecast explodes" if wild and model.kind != "ConstantModel" else ""


def fall_back(model: Spec, y: Floats, reason: str) -> Fit:
    """The seasonal naive forecast, or the naive one for less than a season."""
    lag = model.season if len(y) >= model.season else 1
    name = "SeasonalNaive" if lag > 1 else "Naive"
    reason = "it is too short for the model" if len(y) < max(model.season, SHORT) else reason
    return Fit(np.resize(y[-lag:], model.horizon), y[lag:] - y[:-lag], f"{name} ({reason[:120]})")


def vetted(model: Spec, series: Ragged, forecasts: Floats, residuals: Floats) -> Fits:
    """With the fallback in the place of each implausible forecast."""
    fits, sizes = Fits(forecasts, residuals, [""] * len(series)), np.nanmax(np.abs(series.table), axis=1)
    for row in np.flatnonzero(~(np.abs(forecasts).max(axis=1) <= WILD * sizes)).tolist():
        if why := implausible(forecasts[row], series[row], model):
            fits.put(row, fall_back(model, series[row], why))
    return fits
