"""The base forecasts of one cutoff, read back from the cache and given their effects of holidays and regressors."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from cachetools import LRUCache, cached

from flowrec.arrays import Floats, Mask
from flowrec.tasks.forecast.cached_forecasts import end_aligned
from flowrec.tasks.forecast.training_data import ModelInput, TrainingData
from flowrec.tasks.prepare.effects.adjusting import Effects
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.run.cache import Key, make_key

KEPT_BYTES = 2**29  # A process keeps this much of the forecasts that it has read.
SMALLEST_CHARGE = 10_000_000  # Each counts as this many bytes more, so that small ones do not pile up either.


@dataclass(frozen=True)
class ModelForecast:
    """What a model or a combination forecasts for all series of a cutoff. The tables are of shape (series, steps)."""

    values: Floats
    read_residuals: Callable[[], Floats]  # The residuals are far more to read than the values, and seldom needed.
    fallbacks: dict[int, str]  # By row: the simpler model that stood in, and why.
    hopeless: bool = False  # Whether a fallback stood in for every series that varies.
    holidays: Floats | float = 0.0  # How much of `values` is the effect of holidays.
    regressors: Floats | float = 0.0  # How much is the effect of known regressors.
    off: Mask | None = None  # Where it knows that a regressor switches the flow off.

    @cached_property
    def residuals(self) -> Floats:
        """Returns the residuals, of shape (series, periods). They end at the cutoff, with NaN where there are none."""
        return self.read_residuals()


@dataclass(frozen=True)
class BaseForecasts:
    """The forecasts of all working models at one cutoff."""

    training: TrainingData
    failed: frozenset[str] = frozenset()  # The names of the models that were dropped.

    @property
    def models(self) -> dict[str, ModelInput]:
        """Returns the working models by name, in the config's order."""
        by_name = {model_input.model.name: model_input for model_input in self.training.models}
        return {name: model_input for name, model_input in by_name.items() if name not in self.failed}

    @property
    def prepared(self) -> PreparedData:
        return self.training.prepared

    @property
    def key(self) -> Key:
        model_keys = [self.key_of(name).name for name in self.models]
        return make_key("base", self.prepared.cutoff, __name__, model_keys)

    def key_of(self, name: str) -> Key:
        """Returns the key of one model's forecast."""
        model = self.models[name].model
        stand_in = self.key_of(self._stand_in) if model.spec.largest_series else None
        inputs = [model.key, self.models[name].series_key, self.prepared.effects_key, stand_in]
        return make_key("model", self.prepared.cutoff, __name__, *inputs)

    def read(self, name: str) -> ModelForecast:
        """Reads one model's forecast, in the order of the cutoff's structure."""
        model_input = self.models[name]
        model = model_input.model
        points = _read_points(self.training, model_input)

        def read_residuals() -> Floats:
            return self.training.forecasts_of(model_input).residuals()

        forecast = ModelForecast(points.values, read_residuals, points.fallbacks, points.hopeless)
        effects = self.prepared.effects if model.knows_regressors else None
        if effects and model.spec.adjust:
            forecast = _with_effects(forecast, effects)
        forecast = switched_off(forecast, effects)
        if model.spec.largest_series:
            return _completed(forecast, self.read(self._stand_in), points.fitted)
        return forecast

    @property
    def _stand_in(self) -> str:
        """Names the model whose forecasts fill in for the series that another is not fitted to."""
        return next(name for name, other in self.models.items() if not other.model.spec.largest_series)


@dataclass(frozen=True)
class _Points:
    values: Floats
    fallbacks: dict[int, str]
    fitted: Mask
    hopeless: bool


def _points_identity(training: TrainingData, model_input: ModelInput) -> tuple[object, ...]:
    return (
        training.prepared.run.inputs.work_folder,
        training.prepared.key,
        model_input.model.key,
        model_input.series_key,
    )


@cached(
    cache=LRUCache(KEPT_BYTES, getsizeof=lambda points: points.values.nbytes + SMALLEST_CHARGE),
    key=_points_identity,
    lock=threading.Lock(),
)
def _read_points(training: TrainingData, model_input: ModelInput) -> _Points:
    """Reads a model's point forecasts once for all the steps that this process runs."""
    forecasts = training.forecasts_of(model_input)
    values, fallbacks = forecasts.points()
    values.flags.writeable = False  # The steps share this array.
    hopeless = False
    if fallbacks:
        varying_rows = np.flatnonzero(forecasts.fitted & training.prepared.varies).tolist()
        hopeless = bool(varying_rows) and all(row in fallbacks for row in varying_rows)
    return _Points(values, fallbacks, forecasts.fitted, hopeless)


def _with_effects(forecast: ModelForecast, effects: Effects) -> ModelForecast:
    """Puts the effects back into the forecast of a model that was fitted without them."""
    ordinary = forecast.values
    with_holidays = effects.add_to(ordinary, effects.holidays)
    with_both = effects.add_to(ordinary, effects.holidays + effects.regressors)
    return replace(forecast, values=with_both, holidays=with_holidays - ordinary, regressors=with_both - with_holidays)


def switched_off(forecast: ModelForecast, effects: Effects | None) -> ModelForecast:
    """Sets the forecast to zero where a regressor switches the flow off, and books that as the regressors' effect."""
    if effects is None or not effects.off.any():
        return forecast
    lost = forecast.values * effects.off
    return replace(
        forecast, values=forecast.values * ~effects.off, regressors=forecast.regressors - lost, off=effects.off
    )


def _completed(forecast: ModelForecast, stand_in: ModelForecast, fitted: Mask) -> ModelForecast:
    """Takes the stand-in's numbers for the series that the model was not fitted to."""

    def merge(table: Floats, stand_in_table: Floats | float) -> Floats:
        return np.where(fitted[:, None], table, stand_in_table)

    def merge_effect(effect: Floats | float, stand_in_effect: Floats | float) -> Floats | float:
        return merge(effect, stand_in_effect) if isinstance(effect, np.ndarray) else effect

    def read_residuals() -> Floats:
        residuals, stand_in_residuals = end_aligned([forecast.read_residuals(), stand_in.read_residuals()])
        return merge(residuals, stand_in_residuals)

    return replace(
        forecast,
        values=merge(forecast.values, stand_in.values),
        read_residuals=read_residuals,
        holidays=merge_effect(forecast.holidays, stand_in.holidays),
        regressors=merge_effect(forecast.regressors, stand_in.regressors),
    )
