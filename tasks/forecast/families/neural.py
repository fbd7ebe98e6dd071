"""Trains one neuralforecast model on all series, on a GPU if there is one."""

import contextlib
import math
import os
import tempfile
from collections.abc import Collection
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.tasks.forecast.families.devices import free_gpu
from flowrec.tasks.forecast.families.fallback import fall_back, implausibility, naive_forecast
from flowrec.tasks.forecast.families.family import BaseForecast, Batch, Dependence, Family, ModelSpec, SeriesForecast
from flowrec.tasks.forecast.families.neural_models import build, is_tuned, model_classes, quiet, takes_regressors

FEWEST_INPUT_PERIODS = 6
# The residuals come from forecasts at earlier origins, a horizon apart, until they cover this many periods.
RESIDUAL_PERIODS = 48
MOST_RESIDUAL_ORIGINS = 24


class Neural(Family):
    install_hint = "neural models need `pip install 'flowrec[neural]'`"
    wants_gpu = True

    def kinds(self) -> Collection[str]:
        return model_classes() if find_spec("neuralforecast") else ()

    def validate(self, model: ModelSpec) -> None:
        with quiet():
            build(model, series_count=2, gpu=None, regressor_lists={})

    def dependence(self, model: ModelSpec) -> Dependence:
        # A model that takes only past regressors gets the known ones as such.
        takes_known, takes_past = takes_regressors(model)
        return Dependence(
            seed=True, other_series=True, known_regressors=takes_known or takes_past, past_regressors=takes_past
        )

    def device(self) -> str:
        import torch

        return "GPU" if torch.cuda.is_available() else "CPU"

    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        import torch

        if self.device() != "GPU":
            return _forecast(model, batch, gpu=None)
        with free_gpu(torch.cuda.device_count()) as gpu:
            return _forecast(model, batch, gpu)


def _forecast(model: ModelSpec, batch: Batch, gpu: int | None) -> BaseForecast:
    """Trains on the series that vary and are long enough. The others get the naive forecast."""
    held_out = model.horizon if is_tuned(model) else 0
    fewest_values = max(model.season, FEWEST_INPUT_PERIODS) + model.horizon + held_out
    forecasts: dict[int, SeriesForecast] = {}
    trained_rows = []
    for row, history in enumerate(batch.series):
        if np.ptp(history) == 0:  # A constant needs no model, and would teach it nothing.
            forecasts[row] = naive_forecast(model, history)
        elif len(history) < fewest_values:
            forecasts[row] = fall_back(model, history, f"it has fewer than {fewest_values} values")
        else:
            trained_rows.append(row)

    if trained_rows:
        points, fitted = _train_and_predict(model, _LongFrame.of(model, batch, trained_rows), gpu)
        for row in trained_rows:
            forecasts[row] = _checked(model, batch.series[row], points[row], fitted[row])
    return BaseForecast.of_series([forecasts[row] for row in range(len(batch.series))])


def _checked(model: ModelSpec, history: Floats, point: Floats, fitted: Floats) -> SeriesForecast:
    reason = implausibility(point, history, model)
    if reason:
        return fall_back(model, history, reason)
    periods = min(len(history), len(fitted))
    return SeriesForecast(point, history[-periods:] - fitted[-periods:])


@dataclass(frozen=True)
class _LongFrame:
    """The series as neuralforecast takes them. `unique_id` is the batch's row, and `ds` counts periods from 0."""

    frame: pd.DataFrame  # It runs on through the horizon, where only the known regressors mean anything.
    history_length: int
    batch_size: int
    known: list[str]  # The names of the regressors' columns.
    past: list[str]

    @classmethod
    def of(cls, model: ModelSpec, batch: Batch, rows: list[int]) -> "_LongFrame":
        history_length = int(batch.series.lengths[rows].max())
        end = history_length + model.horizon
        lengths = [len(batch.series[row]) + model.horizon for row in rows]
        frame = pd.DataFrame({"unique_id": np.repeat(rows, lengths)})
        frame["ds"] = np.concatenate([np.arange(end - length, end) for length in lengths])

        regressors = {f"x{index}": table for index, table in enumerate((*batch.known.values(), *batch.past.values()))}
        for name, table in {"y": batch.series, **regressors}.items():
            padded = [np.resize(table[row], length) for row, length in zip(rows, lengths, strict=True)]
            frame[name] = np.concatenate(padded)
        takes_known, _ = takes_regressors(model)
        known_count = len(batch.known) if takes_known else 0
        names = list(regressors)
        return cls(frame, history_length, len(batch.series), names[:known_count], names[known_count:])

    def before(self, period: int) -> pd.DataFrame:
        return self.frame[self.frame["ds"] < period]


def _train_and_predict(model: ModelSpec, data: _LongFrame, gpu: int | None) -> tuple[Floats, Floats]:
    """Returns the forecasts and the fitted values of the last periods, with a row for each series of the batch."""
    model_classes()  # This imports neuralforecast quietly.
    import torch
    from neuralforecast import NeuralForecast

    horizon = model.horizon
    regressor_lists = {"futr_exog_list": data.known, "hist_exog_list": data.past}
    regressor_lists = {argument: names for argument, names in regressor_lists.items() if names}
    validates = is_tuned(model) or model.arguments.get("early_stop_patience_steps", 0) > 0
    origins_that_fit = max((data.history_length - model.season) // horizon, 1)
    origin_count = min(math.ceil(RESIDUAL_PERIODS / horizon), MOST_RESIDUAL_ORIGINS, origins_that_fit)

    torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS", "1")))
    # Lightning writes files into the working folder.
    with quiet(), tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        network = build(model, data.frame["unique_id"].nunique(), gpu, regressor_lists)
        engine = NeuralForecast([network], freq=1)
        engine.fit(data.before(data.history_length), val_size=horizon if validates else 0)
        points = _predict(engine, model, data, data.history_length)
        earlier_starts = range(data.history_length - origin_count * horizon, data.history_length, horizon)
        fitted = np.hstack([_predict(engine, model, data, start) for start in earlier_starts])
    return points, fitted


def _predict(engine: Any, model: ModelSpec, data: _LongFrame, start: int) -> Floats:
    """Forecasts the horizon that begins at `start`, of shape (series, steps). A series with no past by then has NaN."""
    import torch

    torch.manual_seed(model.seed)
    seen = data.before(start)
    future = None
    if data.known:
        frame = data.frame
        in_horizon = frame["ds"].between(start, start + model.horizon - 1) & frame["unique_id"].isin(seen["unique_id"])
        future = frame.loc[in_horizon, ["unique_id", "ds", *data.known]]
    predicted = engine.predict(seen, futr_df=future).sort_values(["unique_id", "ds"])
    values = np.full((data.batch_size, model.horizon), np.nan)
    values[predicted["unique_id"].unique()] = predicted.iloc[:, 2].to_numpy(float).reshape(-1, model.horizon)
    return values
