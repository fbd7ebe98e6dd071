"""`PooledLinear`, and `PooledTrees`, whose trees correct it."""

from collections.abc import Collection, Sequence
from dataclasses import fields

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.tasks.forecast.families.arguments import require_known
from flowrec.tasks.forecast.families.fallback import fall_back, naive_forecast, with_fallbacks
from flowrec.tasks.forecast.families.family import (
    BaseForecast,
    Batch,
    Dependence,
    FittedModel,
    GlobalFamily,
    ModelSpec,
    SeriesForecast,
)
from flowrec.tasks.forecast.families.pooled import training
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt, Frame
from flowrec.tasks.forecast.families.pooled.pool import Pool
from flowrec.tasks.forecast.families.pooled.survey import Survey

ARGUMENTS: dict[str, dict[str, float]] = {
    "PooledLinear": {"rows": 60_000},
    "PooledTrees": {
        "rows": 60_000,
        "n_estimators": 160,
        "learning_rate": 0.07,
        "num_leaves": 32,
        "min_child_samples": 50,
    },
}
SHORTEST = 5  # periods


class Pooled(GlobalFamily):
    adjusts = True

    def kinds(self) -> Collection[str]:
        return ARGUMENTS

    def validate(self, model: ModelSpec) -> None:
        usual = ARGUMENTS[model.kind]
        require_known(model.arguments, set(usual), model.kind)
        for key, value in model.arguments.items():
            if (
                type(value) not in (int, type(usual[key]))
                or not 0 < value <= 100 * usual[key]
                or (key, value) == ("num_leaves", 1)
            ):
                raise InputError(f"`{key}` must be a number like {usual[key]}, not {value!r}")
        if model.kind == "PooledTrees":
            try:
                import lightgbm  # noqa: F401
            except OSError:
                raise InputError(
                    "LightGBM needs OpenMP: run `apt install libgomp1`, or `brew install libomp`"
                ) from None

    def dependence(self, model: ModelSpec) -> Dependence:
        return Dependence(
            seed=True, other_series=True, labels=True, times=True, known_regressors=True, past_regressors=True
        )

    def cost(self, model: ModelSpec, series: int, periods: int) -> float:
        return 1 + 5e-5 * min(_settings(model)["rows"], series * periods * model.horizon) + 2e-6 * series * periods

    def shared_settings(self, model: ModelSpec) -> object:
        return _settings(model)["rows"], model.kept_residuals

    def fit(self, models: Sequence[ModelSpec], batches: Sequence[Batch]) -> FittedModel:
        """Nothing, if there is nothing to learn from."""
        model, structure = models[0], (first := batches[0]).structure
        assert structure
        if (frame := Frame.of(model, first)).count < SHORTEST:
            return {}
        survey = Survey.of(frame, batches, structure)
        if not (sample := training.draw_sample(frame, survey, int(_settings(model)["rows"]), model.seed)):
            return {}
        parts = []
        for batch in batches:
            rows = sample.series - batch.first
            parts.append(Excerpt.of(frame, batch, rows[(rows >= 0) & (rows < len(batch.series))]))
        forests = [{key: value for key, value in _settings(one).items() if key != "rows"} for one in models]
        pool = Pool(frame, survey, structure, Excerpt.joined(parts))
        coefficients, trees = training.train(pool, sample, forests, model.seed)
        return vars(survey) | {"coefficients": coefficients, "trees": np.array(trees, dtype=bytes)}

    def predict(self, models: Sequence[ModelSpec], fitted: FittedModel, batch: Batch) -> list[BaseForecast]:
        if not fitted:
            return [BaseForecast.of_series([_untaught(model, y) for y in batch.series]) for model in models]
        assert batch.structure
        frame, survey = Frame.of(models[0], batch), Survey(*(fitted[one.name] for one in fields(Survey)))
        pool = Pool(frame, survey, batch.structure, Excerpt.of(frame, batch, slice(None)))
        trees = [one.decode() for one in fitted["trees"]]
        forecasts, residuals = training.forecast(pool, fitted["coefficients"], trees, models[0].kept_residuals)
        # Such a series has shown that it does not follow its relatives.
        table, long = batch.series.table, batch.series.lengths > max(models[0].season, SHORTEST)
        constant = (long & (np.nanmin(table, axis=1) == np.nanmax(table, axis=1)))[:, None]
        return [
            with_fallbacks(model, batch.series, np.where(constant, table[:, -1:], own), residuals * ~constant)
            for model, own in zip(models, forecasts, strict=True)
        ]


def _settings(model: ModelSpec) -> dict[str, float]:
    return ARGUMENTS[model.kind] | model.arguments


def _untaught(model: ModelSpec, y: Floats) -> SeriesForecast:
    found = fall_back(model, y, "there is nothing to learn from")
    return found if y.any() else naive_forecast(model, y)
