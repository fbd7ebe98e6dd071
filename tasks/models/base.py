"""Reads base forecasts back from the cache, and combines them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Mask
from tasks.models.effects.staging import read_effects
from tasks.models.planning import Plan
from tasks.store.arrays import read_arrays
from tasks.store.files import CacheLost, cache_reading


@dataclass(frozen=True)
class Base:
    values: Floats
    residuals: Floats  # ending at the cutoff; NaN where there are none
    fallbacks: dict[int, str]  # by row
    hopeless: bool = False  # it fitted no series that varies
    holidays: Floats | float = 0.0  # how much of `values` is their effect
    regressors: Floats | float = 0.0
    off: Mask | None = None  # where it knows that a regressor switches the flow off


def stacked(blocks: list[Floats]) -> Floats:
    """One below the other, with their ends aligned."""
    width = max(1, *(block.shape[1] for block in blocks))
    return np.vstack([np.pad(block, ((0, 0), (width - block.shape[1], 0)), constant_values=np.nan) for block in blocks])


def cached_fits(plan: Plan, name: str, key: str, cutoff: int, digests: Any) -> tuple[Floats, Floats, Any]:
    """The forecasts and residuals of the series with these digests, and why each fell back."""
    store = plan.run.store
    with cache_reading():
        parts = [read_arrays(store, file)[0] for file in store.list(f"cache/{key}/{cutoff}")]
    place = {one: row for row, one in enumerate(one for part in parts for one in part["digest"])}
    try:
        rows = [place[one] for one in digests]
    except KeyError:
        raise CacheLost(f"the cached forecasts of {name} were removed during the run; run it again") from None
    values, reasons = (np.concatenate([part[column] for part in parts])[rows] for column in ("forecast", "fallback"))
    residuals = stacked([part["residuals"] for part in parts])[rows]
    residuals = residuals[:, min(np.isnan(residuals).all(axis=0).argmin(), residuals.shape[1] - 1) :]
    return values, residuals, reasons


def read_base(plan: Plan, name: str, cutoff: int) -> Base:
    """A model's forecasts, or a combination's of all in the plan, in the order of the cutoff's structure."""
    if name not in plan.models:
        members = [read_base(plan, one, cutoff) for one in plan.models]
        weights = [plan.weights[cutoff][one] for one in plan.models] if name == "blend" else None
        return _switched_off(plan, cutoff, combine(name, members, weights))
    (model, key), store = plan.models[name], plan.run.store
    staged = read_arrays(store, plan.run.staged(cutoff, "series"), ["history"])[0]
    digests = read_arrays(store, plan.run.staged(cutoff, "digests"), [key])[0][key]
    values, residuals, reasons = cached_fits(plan, name, key, cutoff, digests)
    varies = np.nanmax(staged["history"], axis=1) > np.nanmin(staged["history"], axis=1)
    fallbacks = {int(row): reasons[row] for row in np.flatnonzero(reasons != "")}
    base = Base(
        values, np.ascontiguousarray(residuals), fallbacks, bool(varies.any() and (reasons[varies] != "").all())
    )
    if model.adjust and plan.effects[cutoff]:
        effects = read_effects(plan.run, cutoff)
        marked, driven = (
            effects.moved(values, one) for one in (effects.holidays, effects.holidays + effects.regressors)
        )
        base = replace(base, values=driven, holidays=marked - values, regressors=driven - marked)
    return _switched_off(plan, cutoff, base) if name in plan.informed else base


def _switched_off(plan: Plan, cutoff: int, base: Base) -> Base:
    if not plan.effects[cutoff] or not (off := read_effects(plan.run, cutoff).off).any():
        return base
    return replace(base, values=base.values * ~off, regressors=base.regressors - base.values * off, off=off)


def combine(name: str, members: list[Base], weights: list[float] | None) -> Base:
    """The median or the weighted mean of the members' forecasts, and of their residuals where they have one."""

    def average(tables: Any) -> Floats:
        known = np.ma.masked_invalid(tables)
        found = (
            np.ma.median(known, axis=0)
            if name == "median"
            else np.ma.average(known, 0, weights and np.add(weights, 1e-12))
        )
        return np.asarray(np.ma.filled(found, np.nan))

    residuals = stacked([member.residuals for member in members]).reshape(len(members), len(members[0].values), -1)
    values, holidays, regressors = (
        average([np.broadcast_to(getattr(one, part), one.values.shape) for one in members])
        for part in ("values", "holidays", "regressors")
    )
    return Base(values, average(residuals), {}, holidays=holidays, regressors=regressors)
