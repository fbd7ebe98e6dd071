"""The family of `PooledLinear` and of `PooledTrees`, whose trees correct the linear model."""

from collections.abc import Collection, Sequence
from dataclasses import fields

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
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
    Ragged,
    SeriesForecast,
)
from flowrec.tasks.forecast.families.pooled import training
from flowrec.tasks.forecast.families.pooled.excerpt import Excerpt
from flowrec.tasks.forecast.families.pooled.pool import Pool
from flowrec.tasks.forecast.families.pooled.survey import Survey
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis

# `rows` is the size of the training sample, and the others are LightGBM's.
DEFAULTS: dict[str, dict[str, float]] = {
    "PooledLinear": {"rows": 60_000},
    "PooledTrees": {
        "rows": 60_000,
        "n_estimators": 160,
        "learning_rate": 0.07,
        "num_leaves": 32,
        "min_child_samples": 50,
    },
}
LARGEST_FACTOR = 100  # An argument may be this many times its default.
FEWEST_PERIODS = 5
FIXED_SECONDS = 1
SECONDS_PER_TRAINING_ROW = 5e-5
SECONDS_PER_VALUE = 2e-6


class Pooled(GlobalFamily):
    adjusts = True

    def kinds(self) -> Collection[str]:
        return DEFAULTS

    def validate(self, model: ModelSpec) -> None:
        defaults = DEFAULTS[model.kind]
        require_known(model.arguments, set(defaults), model.kind)
        for name, value in model.arguments.items():
            default = defaults[name]
            above = 1 if name == "num_leaves" else 0
            if type(value) not in (int, type(default)) or not above < value <= LARGEST_FACTOR * default:
                raise InputError(f"`{name}` must be a number like {default}, not {value!r}")
        if model.kind == "PooledTrees":
            _require_lightgbm()

    def dependence(self, model: ModelSpec) -> Dependence:
        return Dependence(
            seed=True, other_series=True, labels=True, times=True, known_regressors=True, past_regressors=True
        )

    def cost(self, model: ModelSpec, series: int, periods: int) -> float:
        training_rows = min(_sample_size(model), series * periods * model.horizon)
        return FIXED_SECONDS + SECONDS_PER_TRAINING_ROW * training_rows + SECONDS_PER_VALUE * series * periods

    def shared_settings(self, model: ModelSpec) -> object:
        return _sample_size(model), model.kept_residuals

    def fit(self, models: Sequence[ModelSpec], batches: Sequence[Batch]) -> FittedModel:
        """Surveys all series, and trains on a sample of them. The result is empty if there is nothing to learn from."""
        model = models[0]
        first_batch = batches[0]
        structure = first_batch.structure
        assert structure
        axis = TimeAxis.of(model, first_batch)
        if axis.periods < FEWEST_PERIODS:
            return {}
        survey = Survey.of(axis, batches, structure)
        sample = training.draw_sample(axis, survey, _sample_size(model), model.seed)
        if not sample:
            return {}

        excerpts = [Excerpt.of(axis, batch, _rows_in(batch, sample.structure_rows)) for batch in batches]
        pool = Pool(axis, survey, structure, Excerpt.joined(excerpts))
        coefficients, trees = training.train(pool, sample, [_tree_settings(member) for member in models], model.seed)
        return vars(survey) | {"coefficients": coefficients, "trees": np.array(trees, dtype=bytes)}

    def predict(self, models: Sequence[ModelSpec], fitted: FittedModel, batch: Batch) -> list[BaseForecast]:
        if not fitted:
            return [BaseForecast.of_series([_untrained(model, row) for row in batch.series]) for model in models]
        assert batch.structure
        axis = TimeAxis.of(models[0], batch)
        survey = Survey(**{field.name: fitted[field.name] for field in fields(Survey)})
        pool = Pool(axis, survey, batch.structure, Excerpt.of(axis, batch, slice(None)))
        trees = [text.decode() for text in fitted["trees"]]
        points, residuals = training.forecast(pool, fitted["coefficients"], trees, models[0].kept_residuals)

        # A series that has long been constant has shown that it does not follow its relatives, so it stays as it is.
        constant = _long_constant(batch.series, models[0].season)[:, None]
        last_values = batch.series.table[:, -1:]
        return [
            with_fallbacks(model, batch.series, np.where(constant, last_values, point), residuals * ~constant)
            for model, point in zip(models, points, strict=True)
        ]


def _require_lightgbm() -> None:
    try:
        import lightgbm  # noqa: F401
    except OSError:
        raise InputError("LightGBM needs OpenMP: run `apt install libgomp1`, or `brew install libomp`") from None


def _sample_size(model: ModelSpec) -> int:
    return int(model.arguments.get("rows", DEFAULTS[model.kind]["rows"]))


def _tree_settings(model: ModelSpec) -> dict[str, float]:
    """Returns LightGBM's settings, which are empty for the linear model."""
    settings = DEFAULTS[model.kind] | model.arguments
    del settings["rows"]
    return settings


def _rows_in(batch: Batch, structure_rows: Ints) -> Ints:
    """Returns the batch's own row numbers of those of these series that it holds."""
    rows = structure_rows - batch.first_row
    return rows[(rows >= 0) & (rows < len(batch.series))]


def _long_constant(series: Ragged, season: int) -> Mask:
    long_enough = series.lengths > max(season, FEWEST_PERIODS)
    return long_enough & (np.nanmin(series.table, axis=1) == np.nanmax(series.table, axis=1))


def _untrained(model: ModelSpec, history: Floats) -> SeriesForecast:
    """Gives the naive forecast. For a series of zeros that is right, and does not count as a fallback."""
    if history.any():
        return fall_back(model, history, "there is nothing to learn from")
    return naive_forecast(model, history)
