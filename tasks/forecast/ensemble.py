"""The models of one cutoff together with their combinations: the blend, the mean and the median."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.tasks.forecast.base import BaseForecasts, ModelForecast, switched_off
from flowrec.tasks.forecast.blend import MemberErrors, blend_weights
from flowrec.tasks.forecast.cached_forecasts import end_aligned
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.run.cache import Key, make_key

BLEND = "blend"
MEDIAN = "median"
LEAST_WEIGHT = 1e-12  # Added to each weight, so that a member with none still counts where it alone has a residual.


@dataclass(frozen=True)
class Ensemble:
    """Every forecast of one cutoff that can be reconciled."""

    members: BaseForecasts
    weights: dict[str, float]  # The blend's, by member. It is empty if there is no blend.

    @property
    def prepared(self) -> PreparedData:
        return self.members.prepared

    @property
    def names(self) -> list[str]:
        """Lists the models, and then their combinations."""
        return [*self.members.models, *combinations_of(self.members)]

    def key_of(self, name: str) -> Key:
        if name in self.members.models:
            return self.members.key_of(name)
        weights = list(self.weights.values()) if name == BLEND else None
        return make_key("combination", self.prepared.cutoff, __name__, name, self.members.key, weights)

    def read(self, name: str) -> ModelForecast:
        """Reads the forecast of a model, or combines those of all models."""
        if name in self.members.models:
            return self.members.read(name)
        forecasts = [self.members.read(member) for member in self.members.models]
        if name == MEDIAN:
            combined = _combine(forecasts, _median)
        else:
            weights = np.array(list(self.weights.values())) if name == BLEND else np.ones(len(forecasts))
            combined = _combine(forecasts, partial(_weighted_mean, weights + LEAST_WEIGHT))
        return switched_off(combined, self.prepared.effects)


def combinations_of(members: BaseForecasts) -> list[str]:
    """Lists the combinations that the config asks for. A single model has none."""
    return list(members.prepared.run.config.active_combinations) if len(members.models) > 1 else []


def has_blend(members: BaseForecasts) -> bool:
    return BLEND in combinations_of(members) and BLEND not in members.models


def build_ensemble(members: BaseForecasts, windows: Sequence[MemberErrors]) -> Ensemble:
    """Gives the blend its weights, from those of the windows whose horizon had passed by the members' cutoff."""
    if not has_blend(members):
        return Ensemble(members, {})
    last_usable = members.prepared.cutoff - members.prepared.run.config.horizon
    products = [window.products for window in windows if window.key.cutoff <= last_usable and window.products.any()]
    weights = blend_weights(products, len(members.models))
    return Ensemble(members, dict(zip(members.models, weights.tolist(), strict=True)))


def _combine(members: list[ModelForecast], average: Callable[..., Floats]) -> ModelForecast:
    """Averages the members' forecasts and effects, and their residuals where they have one."""

    def combine_effects(effects: list[Floats | float]) -> Floats | float:
        if not any(isinstance(effect, np.ndarray) for effect in effects):
            return 0.0
        return rowwise(average, *np.broadcast_arrays(*effects))

    def read_residuals() -> Floats:
        return rowwise(average, *end_aligned([member.read_residuals() for member in members]))

    return ModelForecast(
        values=rowwise(average, *(member.values for member in members)),
        read_residuals=read_residuals,
        fallbacks={},
        holidays=combine_effects([member.holidays for member in members]),
        regressors=combine_effects([member.regressors for member in members]),
    )


def _weighted_mean(weights: Floats, *tables: Floats) -> Floats:
    """Averages tables of one shape cell by cell, over those that have a value there."""
    known = np.isfinite(tables)
    weights = weights[:, None, None]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.where(known, tables, 0) * weights).sum(axis=0) / (known * weights).sum(axis=0))


def _median(*tables: Floats) -> Floats:
    """Takes the median of tables of one shape cell by cell, over those that have a value there."""
    ordered = np.sort(tables, axis=0)  # NaN goes last.
    count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    middle_two = np.vstack([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle_two, axis=0).mean(axis=0)
