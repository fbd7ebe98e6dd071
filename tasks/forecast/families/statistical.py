"""Fits statsforecast's models one series at a time, and falls back where one cannot be fitted."""

import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.tasks.forecast.families.arguments import constructor_parameters, require_count, require_known
from flowrec.tasks.forecast.families.fallback import fall_back, implausibility, naive_forecast
from flowrec.tasks.forecast.families.family import (
    BaseForecast,
    Batch,
    BatchSize,
    Dependence,
    Family,
    ModelSpec,
    SeriesForecast,
)
from flowrec.tasks.secrets import describe_error

# A model with one of these words in its name searches for no parameter, or for a single one, and is quick.
QUICK_WORDS = ("Naive", "Average", "ExponentialSmoothing", "RandomWalk", "Constant", "Zero")
QUICK_SECONDS_PER_SERIES = 5e-4
MOST_SERIES = 2_000
FEWEST_SERIES = 32
OBJECT_ARGUMENTS = {"prediction_intervals", "trend_forecaster"}  # These take objects, which a config cannot give.
RANK_TOLERANCE = 1e-4  # A standardised regressor adds nothing if it is this close to a mix of the others.
PERIODS_PER_REGRESSOR = 3


class Statistical(Family):
    def kinds(self) -> Collection[str]:
        return model_classes()

    def validate(self, model: ModelSpec) -> None:
        _build(model)

    def dependence(self, model: ModelSpec) -> Dependence:
        return Dependence(known_regressors=bool(getattr(model_classes()[model.kind], "uses_exog", False)))

    def batch_size(self, model: ModelSpec) -> BatchSize:
        return BatchSize(most=MOST_SERIES, fewest=None if _is_quick(model) else FEWEST_SERIES)

    def cost(self, model: ModelSpec, series: int, periods: int) -> float:
        return series * QUICK_SECONDS_PER_SERIES if _is_quick(model) else math.inf

    def context_length(self, model: ModelSpec) -> int | None:
        return model.arguments.get("max_history")

    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        forecasts = []
        with _undisturbing():
            for row, history in enumerate(batch.series):
                regressors = [regressor[row] for regressor in batch.known.values()]
                forecasts.append(_forecast_series(model, history, regressors))
        return BaseForecast.of_series(forecasts)


@cache
def model_classes() -> dict[str, type]:
    from statsforecast import models

    classes = {name: getattr(models, name) for name in models.__all__ if name != "SklearnModel"}
    return {name: model_class for name, model_class in classes.items() if hasattr(model_class, "forecast")}


def _is_quick(model: ModelSpec) -> bool:
    return any(word in model.kind for word in QUICK_WORDS)


def _build(model: ModelSpec) -> Any:
    """Makes statsforecast's model object. Its season is the config's, unless the model's arguments give another."""
    model_class = model_classes()[model.kind]
    parameters = constructor_parameters(model_class) - OBJECT_ARGUMENTS
    require_known(model.arguments, parameters | {"max_history"}, model.kind)
    require_count(model.arguments, "max_history")
    defaults = {"season_length": model.season} if "season_length" in parameters else {}
    arguments = {name: value for name, value in model.arguments.items() if name in parameters}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model_class(**defaults | arguments)


@contextmanager
def _undisturbing() -> Iterator[None]:
    """Silences the fits, and afterwards restores NumPy's global generator, which may be a notebook's."""
    random_state = np.random.get_state()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        np.random.set_state(random_state)


def _forecast_series(model: ModelSpec, history: Floats, regressors: list[Floats]) -> SeriesForecast:
    """Forecasts one series. Each regressor runs on through the horizon."""
    history = history[-model.arguments.get("max_history", len(history)) :]
    options = {"h": model.horizon, **_exogenous(regressors, len(history), model.horizon)}
    np.random.seed(0)  # The few models that draw numbers use the global generator.
    try:
        try:
            answer = _build(model).forecast(y=history.copy(), fitted=True, **options)
        except NotImplementedError:  # Some models have no fitted values.
            answer = _build(model).forecast(y=history.copy(), **options)
    except Exception as error:  # statsforecast signals a series that it cannot fit with errors of any class.
        return fall_back(model, history, describe_error(error))

    point = np.asarray(answer["mean"], dtype=float)
    reason = implausibility(point, history, model)
    if reason:
        return fall_back(model, history, reason)
    residuals = history - answer["fitted"] if "fitted" in answer else naive_forecast(model, history).residuals
    return SeriesForecast(point, np.where(np.isfinite(residuals), residuals, np.nan))


def _exogenous(regressors: list[Floats], periods: int, horizon: int) -> dict[str, Floats]:
    """Returns statsforecast's arguments `X` and `X_future`, standardised, or nothing if no regressor is of use.

    A regressor is left out if the history cannot tell it from a constant or from the ones before it.
    """
    columns = [np.ones(periods + horizon)]
    for regressor in regressors:
        values = regressor[-periods - horizon :]
        deviation = values[:periods].std() + 1e-9 * np.abs(values).max() + 1e-300  # This is never zero.
        standardised = (values - values[:periods].mean()) / deviation
        rank = np.linalg.matrix_rank(np.column_stack([*columns, standardised])[:periods], tol=RANK_TOLERANCE)
        if rank > len(columns) and PERIODS_PER_REGRESSOR * len(columns) < periods:
            columns.append(standardised)
    if len(columns) == 1:
        return {}
    table = np.column_stack(columns)[:, 1:]
    return {"X": table[:periods], "X_future": table[periods:]}
