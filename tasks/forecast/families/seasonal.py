"""The naive models and seasonal smoothing, as statsforecast defines them, for all series of a batch at once."""

from collections.abc import Collection

import numpy as np

from flowrec.errors import InputError
from flowrec.tasks.forecast.families.fallback import vetted
from flowrec.tasks.forecast.families.family import Batch, Dependence, Family, Fits, Spec, require_count, require_known

ARGUMENTS = {
    "Naive": (),
    "SeasonalNaive": ("season_length",),
    "SeasonalExponentialSmoothing": ("season_length", "alpha"),
}


class Seasonal(Family):
    vectorised = True

    def kinds(self) -> Collection[str]:
        return ARGUMENTS

    def validate(self, model: Spec) -> None:
        require_known(model.arguments, {*ARGUMENTS[model.kind], "alias", "max_history"}, model.kind)
        for key in ("season_length", "max_history"):
            require_count(model.arguments, key)
        if "alpha" in ARGUMENTS[model.kind] and type(model.arguments.get("alpha")) not in (int, float):
            raise InputError(f"{model.kind} needs `alpha`, a number from 0 to 1")

    def dependence(self, model: Spec) -> Dependence:
        return Dependence()

    def seconds(self, model: Spec, series: int, periods: int) -> float:
        return series * (2e-6 + periods * 1e-7)

    def reach(self, model: Spec) -> int | None:
        most, needed = model.arguments.get("max_history"), max(_cycle(model), model.season) + model.residuals
        return most if "alpha" in model.arguments else min(most or needed, needed)

    def fit(self, model: Spec, batch: Batch) -> Fits:
        cycle, alpha, series = _cycle(model), model.arguments.get("alpha", 1), batch.series
        width = series.table.shape[1]
        # The smoothing starts with the first of the whole cycles that end at the cutoff.
        skipped = series.lengths % cycle * ("alpha" in model.arguments)
        values = np.where(np.arange(width) < (series.starts + skipped)[:, None], np.nan, series.table)
        turns = np.pad(values, ((0, 0), (-width % cycle, 0)), constant_values=np.nan).reshape(len(series), -1, cycle)
        state, residuals = np.full((len(series), cycle), np.nan), np.empty_like(turns)
        for turn, own in enumerate(turns.transpose(1, 0, 2)):
            residuals[:, turn] = own - state
            state = np.where(np.isnan(state), own, alpha * own + (1 - alpha) * state)
        return vetted(model, series, state[:, np.arange(model.horizon) % cycle], residuals.reshape(len(series), -1))


def _cycle(model: Spec) -> int:
    return 1 if model.kind == "Naive" else int(model.arguments.get("season_length", model.season))
