"""Fits statsforecast's models one series at a time, falling back where one cannot be fitted."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from tasks.models import Spec, parameters, require_known
from tasks.secrets import describe

LIBRARIES = ("statsforecast",)
RESIDUALS = 512  # the most that are kept for each series
SHORT = 7  # values; on fewer, or less than a season, models fail with errors that do not say so
WILD = 1e3  # a forecast this many times the largest value so far is a failed fit


@dataclass(frozen=True)
class Fit:
    forecast: Floats
    residuals: Floats  # actual less fitted, ending at the cutoff
    fallback: str = ""  # the simpler model that stood in, and why


@cache
def classes() -> dict[str, type]:
    from statsforecast import models

    found = {name: getattr(models, name) for name in models.__all__ if name != "SklearnModel"}
    return {name: kind for name, kind in found.items() if hasattr(kind, "forecast")}


def build(model: Spec) -> Any:
    kind = classes()[model.kind]
    require_known(model.arguments, parameters(kind) - {"prediction_intervals", "trend_forecaster"}, model.kind)
    seasonal = {"season_length": model.season} if "season_length" in parameters(kind) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kind(**seasonal | model.arguments)


validate = build


def fit(model: Spec, series: Sequence[Floats]) -> list[Fit]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return [_fit_one(model, y) for y in series]


def _fit_one(model: Spec, y: Floats) -> Fit:
    np.random.seed(0)  # the few models that draw numbers use the global generator
    try:
        try:
            found = build(model).forecast(y=y.copy(), h=model.horizon, fitted=True)
        except NotImplementedError:
            found = build(model).forecast(y=y.copy(), h=model.horizon)
    except Exception as error:  # statsforecast signals a series that it cannot fit with any class
        return fall_back(model, y, describe(error))
    forecast = np.asarray(found["mean"], dtype=float)
    if reason := implausible(forecast, y, model):
        return fall_back(model, y, reason)
    residuals = y - found["fitted"] if "fitted" in found else fall_back(model, y, "").residuals
    return Fit(forecast, np.where(np.isfinite(residuals), residuals, np.nan)[-RESIDUALS:])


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
    return Fit(np.resize(y[-lag:], model.horizon), (y[lag:] - y[:-lag])[-RESIDUALS:], f"{name} ({reason[:120]})")
