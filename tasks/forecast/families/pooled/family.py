"""`PooledLinear`, and `PooledTrees`, whose trees correct it."""

from collections.abc import Collection, Sequence
from dataclasses import fields

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.tasks.forecast.families.fallback import fall_back, vetted
from flowrec.tasks.forecast.families.family import Batch, Dependence, Fit, Fits, Learner, Lesson, Spec, require_known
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


class Pooled(Learner):
    adjusts = True

    def kinds(self) -> Collection[str]:
        return ARGUMENTS

    def validate(self, model: Spec) -> None:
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

    def dependence(self, model: Spec) -> Dependence:
        libraries = ("numpy", "lightgbm") if model.kind == "PooledTrees" else ("numpy",)
        return Dependence(libraries, seed=True, others=True, labels=True, times=True, known=True, past=True)

    def seconds(self, model: Spec, series: int, periods: int) -> float:
        return 1 + 5e-5 * min(_settings(model)["rows"], series * periods * model.horizon) + 2e-6 * series * periods

    def common(self, model: Spec) -> object:
        return _settings(model)["rows"], model.residuals

    def learn(self, models: Sequence[Spec], batches: Sequence[Batch]) -> Lesson:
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

    def apply(self, models: Sequence[Spec], lesson: Lesson, batch: Batch) -> list[Fits]:
        if not lesson:
            return [Fits.of([_untaught(model, y) for y in batch.series]) for model in models]
        assert batch.structure
        frame, survey = Frame.of(models[0], batch), Survey(*(lesson[one.name] for one in fields(Survey)))
        pool = Pool(frame, survey, batch.structure, Excerpt.of(frame, batch, slice(None)))
        trees = [one.decode() for one in lesson["trees"]]
        forecasts, residuals = training.forecast(pool, lesson["coefficients"], trees, models[0].residuals)
        # Such a series has shown that it does not follow its relatives.
        table, long = batch.series.table, batch.series.lengths > max(models[0].season, SHORTEST)
        constant = (long & (np.nanmin(table, axis=1) == np.nanmax(table, axis=1)))[:, None]
        return [
            vetted(model, batch.series, np.where(constant, table[:, -1:], own), residuals * ~constant)
            for model, own in zip(models, forecasts, strict=True)
        ]


def _settings(model: Spec) -> dict[str, float]:
    return ARGUMENTS[model.kind] | model.arguments


def _untaught(model: Spec, y: Floats) -> Fit:
    found = fall_back(model, y, "there is nothing to learn from")
    return found if y.any() else Fit(found.forecast, found.residuals)
