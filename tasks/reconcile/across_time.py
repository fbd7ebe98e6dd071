"""Reconciles one pair's forecast with those of the coarser frequencies, with every route open."""

from dataclasses import replace

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.frequencies import Coarser
from flowrec.tasks.forecast.base import ModelForecast, cached_fits
from flowrec.tasks.forecast.coarser import specs
from flowrec.tasks.forecast.families.registry import model_key
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.populations import read_effects
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.limits import within_limits
from flowrec.tasks.reconcile.settings import unrouted
from flowrec.tasks.store.arrays import read_arrays
from flowrec.updates.spanning import Coarse, solve_jointly


def across_time(
    plan: Plan, prepared: PreparedData, name: str, base: ModelForecast
) -> tuple[Floats, pd.DataFrame | None]:
    """Series × step, and the shadow prices. A period that has begun takes part with the steps that are left of it."""
    run, spans, labels, columns, scale = plan.run, [], [], [], []
    for number, coarser in enumerate(run.inputs.coarser):
        if found := _forecast(plan, prepared, base, number, coarser):
            for one in (one for one in coarser.stretches(prepared.cutoff, run.config.horizon) if one.ends):
                spans.append((one.start, one.stop))
                labels.append(f"{coarser.name} {coarser.calendar.text(one.period)}")
                columns.append(found[0][:, one.start : one.stop].sum(axis=1))
                scale.append(found[1])
    live = within_limits(prepared, name, unrouted(prepared, name, base, base.values), False)
    coarse = Coarse(spans, labels, np.column_stack(columns) if columns else None, scale)
    steps = [run.inputs.calendar.text(prepared.cutoff + 1 + k) for k in range(run.config.horizon)]
    solver = replace(live.solver(*live.view()), priced=prepared.cutoff == run.cutoff)
    return solve_jointly(live.routing, live.view(), solver, base.values, coarse, steps, live.routing.sharing.whole)


def _forecast(
    plan: Plan, prepared: PreparedData, base: ModelForecast, number: int, coarser: Coarser
) -> tuple[Floats, float] | None:
    """Series × step as this frequency's models see them, and the weight of one of its periods beside a step."""
    run, cutoff = plan.run, prepared.cutoff
    staged = read_arrays(run.store, run.staged(cutoff, f"coarser-{number}"))[0]
    if not (fitted := staged["fitted"]).any():
        return None
    keys = {one.name: model_key(one) for one in specs(run, coarser)}
    fits = [cached_fits(plan, name, key, cutoff, staged[key], "forecast", "residuals") for name, key in keys.items()]
    periods = coarser.holding(cutoff + 1 + np.arange(run.config.horizon))
    values = np.mean([one[0] for one in fits], axis=0)[:, periods - periods[0]] * staged["shape"]
    if plan.effects[cutoff]:
        effects = read_effects(run, cutoff)
        values = effects.moved(values, effects.holidays + effects.regressors) * ~effects.off
    coarse, fine = np.mean([_mean_square(one[1]) for one in fits], axis=0), _mean_square(base.residuals)
    telling = fitted & (fine > 0)
    ratio = np.median(coarse[telling] / fine[telling]) * coarser.steps**2 if telling.any() else 0.0
    return np.where(fitted[:, None], values, base.values), 1 / max(float(ratio), coarser.steps)


def _mean_square(residuals: Floats) -> Floats:
    return np.asarray(np.nansum(residuals**2, axis=1) / np.maximum((~np.isnan(residuals)).sum(axis=1), 1))
