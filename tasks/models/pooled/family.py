"""`PooledLinear`, and `PooledTrees`, whose trees correct it."""

from collections.abc import Collection

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from tasks.models.fallback import fall_back, implausible
from tasks.models.family import Batch, Dependence, Family, Fit, Spec, require_known
from tasks.models.pooled import training
from tasks.models.pooled.pool import Pool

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


class Pooled(Family):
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

    def fit(self, model: Spec, batch: Batch) -> list[Fit]:
        settings = ARGUMENTS[model.kind] | model.arguments
        rows, trained = int(settings.pop("rows")), None
        if max(map(len, batch.series)) >= SHORTEST:
            pool = Pool(batch, model.season, model.horizon)
            trained = training.train(pool, rows, settings, model.seed)
        if trained is None:
            fits = [fall_back(model, y, "there is nothing to learn from") for y in batch.series]
            return [
                one if y.any() else Fit(one.forecast, one.residuals) for one, y in zip(fits, batch.series, strict=True)
            ]
        return [_judged(model, *one) for one in zip(batch.series, *training.forecast(pool, trained), strict=True)]


def _judged(model: Spec, y: Floats, forecast: Floats, residuals: Floats) -> Fit:
    if len(y) > max(model.season, SHORTEST) and (y == y[0]).all():  # it has shown that it does not follow its relatives
        return Fit(np.full(model.horizon, y[0]), 0 * residuals)
    return fall_back(model, y, why) if (why := implausible(forecast, y, model)) else Fit(forecast, residuals)
