"""Fits statsforecast's models one series at a time, falling back where one cannot be fitted."""

import warnings
from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from tasks.history.stage import RESIDUALS
from tasks.models.fallback import fall_back, implausible
from tasks.models.family import Batch, Dependence, Family, Fit, Spec, parameters, require_known
from tasks.secrets import describe

INSTANT = ("Naive", "Average", "ExponentialSmoothing", "RandomWalk", "Constant", "Zero")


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


class Statistical(Family):
    def kinds(self) -> Collection[str]:
        return classes()

    def validate(self, model: Spec) -> None:
        build(model)

    def dependence(self, model: Spec) -> Dependence:
        return Dependence(("statsforecast",))

    def instant(self, model: Spec) -> bool:
        return any(word in model.kind for word in INSTANT)

    def fit(self, model: Spec, batch: Batch) -> list[Fit]:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return [_fit_one(model, y) for y in batch.series]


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
