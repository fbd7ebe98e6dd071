"""Fits statsforecast's models one series at a time, falling back where one cannot be fitted."""

import math
import warnings
from collections.abc import Collection
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.tasks.forecast.families.fallback import fall_back, implausible
from flowrec.tasks.forecast.families.family import (
    Batch,
    Dependence,
    Family,
    Fit,
    Spec,
    parameters,
    require_count,
    require_known,
)
from flowrec.tasks.secrets import describe

INSTANT = ("Naive", "Average", "ExponentialSmoothing", "RandomWalk", "Constant", "Zero")


@cache
def classes() -> dict[str, type]:
    from statsforecast import models

    found = {name: getattr(models, name) for name in models.__all__ if name != "SklearnModel"}
    return {name: kind for name, kind in found.items() if hasattr(kind, "forecast")}


def build(model: Spec) -> Any:
    kind = classes()[model.kind]
    known = parameters(kind) - {"prediction_intervals", "trend_forecaster"}
    require_known(model.arguments, known | {"max_history"}, model.kind)
    require_count(model.arguments, "max_history")
    seasonal = {"season_length": model.season} if "season_length" in parameters(kind) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kind(**seasonal | {key: value for key, value in model.arguments.items() if key in known})


class Statistical(Family):
    def kinds(self) -> Collection[str]:
        return classes()

    def validate(self, model: Spec) -> None:
        build(model)

    def dependence(self, model: Spec) -> Dependence:
        return Dependence(("statsforecast",), known=bool(getattr(classes()[model.kind], "uses_exog", False)))

    def seconds(self, model: Spec, series: int, periods: int) -> float:
        return series * 5e-4 if any(word in model.kind for word in INSTANT) else math.inf

    def reach(self, model: Spec) -> int | None:
        return model.arguments.get("max_history")

    def fit(self, model: Spec, batch: Batch) -> list[Fit]:
        with warnings.catch_warnings(), np.errstate(all="ignore"), ExitStack() as after:
            warnings.simplefilter("ignore")
            after.callback(np.random.set_state, np.random.get_state())  # it may be a notebook's
            return [_fit_one(model, y, [one[k] for one in batch.known.values()]) for k, y in enumerate(batch.series)]


def _exogenous(known: list[Floats], count: int, horizon: int) -> dict[str, Floats]:
    """Without the columns that the history cannot tell from a constant or from the others."""
    kept = [np.ones(count + horizon)]
    for column in (one[-count - horizon :] for one in known):
        scaled = (column - column[:count].mean()) / (column[:count].std() + 1e-9 * np.abs(column).max() + 1e-300)
        if (
            np.linalg.matrix_rank(np.column_stack([*kept, scaled])[:count], tol=1e-4) > len(kept)
            and 3 * len(kept) < count
        ):
            kept.append(scaled)
    table = np.column_stack(kept)[:, 1:]
    return {"X": table[:count], "X_future": table[count:]} if table.size else {}


def _fit_one(model: Spec, y: Floats, known: list[Floats]) -> Fit:
    y = y[-model.arguments.get("max_history", len(y)) :]
    given = {"h": model.horizon, **(_exogenous(known, len(y), model.horizon) if known else {})}
    np.random.seed(0)  # the few models that draw numbers use the global generator
    try:
        try:
            found = build(model).forecast(y=y.copy(), fitted=True, **given)
        except NotImplementedError:
            found = build(model).forecast(y=y.copy(), **given)
    except Exception as error:  # statsforecast signals a series that it cannot fit with any class
        return fall_back(model, y, describe(error))
    forecast = np.asarray(found["mean"], dtype=float)
    if reason := implausible(forecast, y, model):
        return fall_back(model, y, reason)
    residuals = y - found["fitted"] if "fitted" in found else fall_back(model, y, "").residuals
    return Fit(forecast, np.where(np.isfinite(residuals), residuals, np.nan))
