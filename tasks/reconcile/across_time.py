"""Reconciles one pair's forecast with those of the coarser frequencies, with every route open."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.frequencies import CoarserFrequency
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.forecast.training_data import CoarserData, TrainingData
from flowrec.tasks.reconcile.limits import published_start
from flowrec.updates.joint_solve import CoarseForecasts, solve_jointly


@dataclass(frozen=True)
class _CoarserForecast:
    """The forecast of one coarser frequency."""

    by_step: Floats  # Of shape (series, steps): each coarser period's forecast, divided among its steps.
    weight: float  # How much the loss of one of its periods counts beside that of a step.


def across_time(training: TrainingData, reconciler: str, fine: ModelForecast) -> tuple[Floats, pd.DataFrame | None]:
    """Returns the joint forecast, of shape (series, steps), and for the run's own cutoff the shadow prices."""
    prepared = training.prepared
    run = prepared.run
    live = published_start(prepared, reconciler, fine, fine.values)
    solver = replace(live.solver(*live.view()), priced=prepared.cutoff == run.cutoff)
    periods = _coarser_periods(training, fine)
    step_labels = [run.inputs.calendar.text(prepared.cutoff + 1 + step) for step in range(run.config.horizon)]
    integer = live.routing.joint_limits.integer
    return solve_jointly(live.routing, live.view(), solver, fine.values, periods, step_labels, integer)


def _coarser_periods(training: TrainingData, fine: ModelForecast) -> CoarseForecasts:
    """Gathers the forecast of every coarser period that ends within the horizon.

    A period that has begun takes part with the steps that are left of it.
    """
    run = training.prepared.run
    spans = []
    labels = []
    forecasts = []
    weights = []
    for coarser, data in zip(run.inputs.coarser, training.coarser, strict=True):
        if not data.models:
            continue
        forecast = _coarser_forecast(training, coarser, data, fine)
        for stretch in coarser.stretches(training.prepared.cutoff, run.config.horizon):
            if stretch.ends:
                spans.append((stretch.start, stretch.stop))
                labels.append(f"{coarser.name} {coarser.calendar.text(stretch.period)}")
                forecasts.append(forecast.by_step[:, stretch.start : stretch.stop].sum(axis=1))
                weights.append(forecast.weight)
    return CoarseForecasts(spans, labels, np.column_stack(forecasts) if forecasts else None, weights)


def _coarser_forecast(
    training: TrainingData, coarser: CoarserFrequency, data: CoarserData, fine: ModelForecast
) -> _CoarserForecast:
    """Averages one frequency's models. A series that is too short for them keeps its fine forecast."""
    prepared = training.prepared
    columns = prepared.run.cache.read(data.profile_key)
    long_enough = columns["long_enough"]
    models = [training.forecasts_of(model) for model in data.models]

    rates = np.mean([model.points()[0] for model in models], axis=0)
    period_of_step = coarser.periods_of(prepared.cutoff + 1 + np.arange(prepared.run.config.horizon))
    by_step = rates[:, period_of_step - period_of_step[0]] * columns["profile"]
    effects = prepared.effects
    if effects:
        by_step = effects.add_to(by_step, effects.holidays + effects.regressors) * ~effects.off

    # A period weighs by the inverse of its error's variance, which is at least that of independent steps.
    rate_variance = np.mean([_mean_square(model.residuals()) for model in models], axis=0)
    step_variance = _mean_square(fine.residuals)
    comparable = long_enough & (step_variance > 0)
    variance_ratio = 0.0
    if comparable.any():
        variance_ratio = float(
            np.median(rate_variance[comparable] / step_variance[comparable]) * coarser.steps_per_period**2
        )
    weight = 1 / max(variance_ratio, coarser.steps_per_period)
    return _CoarserForecast(np.where(long_enough[:, None], by_step, fine.values), weight)


def _mean_square(residuals: Floats) -> Floats:
    counts = (~np.isnan(residuals)).sum(axis=1)
    return np.asarray(np.nansum(residuals**2, axis=1) / np.maximum(counts, 1))
