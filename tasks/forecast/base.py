"""Reads base forecasts back from the cache, and combines them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from cachetools import LRUCache, cached

from flowrec.arrays import Floats, Mask
from flowrec.blocks import rowwise
from flowrec.tasks.forecast.jobs import LEFT_OUT
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.populations import read_effects
from flowrec.tasks.prepare.prepared import read_stage
from flowrec.tasks.store.arrays import as_array
from flowrec.tasks.store.files import CacheLost, cache_reading

KEPT_BYTES = 2**29  # of forecasts that stay in memory once read


@dataclass(frozen=True)
class ModelForecast:
    values: Floats
    recall: Callable[[], Floats]  # the residuals, which are far more to read, and seldom needed
    fallbacks: dict[int, str]  # by row
    hopeless: bool = False  # it fitted no series that varies
    holidays: Floats | float = 0.0  # how much of `values` is their effect
    regressors: Floats | float = 0.0
    off: Mask | None = None  # where it knows that a regressor switches the flow off

    @cached_property
    def residuals(self) -> Floats:
        """Ending at the cutoff; NaN where there are none."""
        return self.recall()


def _aligned(tables: list[Floats]) -> list[Floats]:
    """Residuals end together, so the fewer get NaN in front."""
    lacking = [max(one.shape[1] for one in tables) - table.shape[1] for table in tables]
    pairs = zip(tables, lacking, strict=True)
    return [np.pad(one, ((0, 0), (count, 0)), constant_values=np.nan) if count else one for one, count in pairs]


def cached_fits(plan: Plan, name: str, key: str, cutoff: int, digests: Any, *columns: str) -> list[Any]:
    """These of `forecast`, `residuals` and `fallback`, for the series with these digests. One left out has any."""
    store, digests = plan.run.store, pa.array(digests, pa.string())
    with cache_reading():
        parts = [store.read_table(file, ["digest", *columns]) for file in store.list(f"cache/{key}/{cutoff}")]
    held = pa.chunked_array([chunk for part in parts for chunk in part["digest"].chunks], pa.string())
    places = pc.index_in(digests, held)
    if pc.any(pc.and_(places.is_null(), pc.not_equal(digests, LEFT_OUT))).as_py():
        raise CacheLost(f"the cached forecasts of {name} were removed during the run; run it again")
    found, rows = [], places.fill_null(0).to_numpy()
    for column in columns:
        tables = [as_array(part[column]) for part in parts]
        table = np.concatenate(_aligned(tables) if column == "residuals" else tables)[rows]
        start = min(np.isnan(table).all(axis=0).argmin(), table.shape[1] - 1) if column == "residuals" else 0
        found.append(np.ascontiguousarray(table[:, start:]) if start else table)
    return found


def read_base(plan: Plan, name: str, cutoff: int) -> ModelForecast:
    """A model's forecasts, or a combination's of all in the plan, in the order of the cutoff's structure."""
    if name not in plan.models:
        members = [read_base(plan, one, cutoff) for one in plan.models]
        weights = [plan.weights[cutoff][one] for one in plan.models] if name == "blend" else None
        return _switched_off(plan, cutoff, combine(name, members, weights))
    model = plan.models[name][0]
    values, fallbacks, hopeless, own = _forecasts(plan, name, cutoff)
    base = ModelForecast(values, lambda: _fits(plan, name, cutoff, "residuals")[1], fallbacks, hopeless)
    if model.adjust and plan.effects[cutoff]:
        effects = read_effects(plan.run, cutoff)
        marked, driven = (
            effects.moved(values, one) for one in (effects.holidays, effects.holidays + effects.regressors)
        )
        base = replace(base, values=driven, holidays=marked - values, regressors=driven - marked)
    base = _switched_off(plan, cutoff, base) if name in plan.informed else base
    if model.largest:
        whole = next(other for other, (spec, _) in plan.models.items() if not spec.largest)
        return _completed(base, read_base(plan, whole, cutoff), own[:, None])
    return base


def _fits(plan: Plan, name: str, cutoff: int, *columns: str) -> list[Any]:
    """Which series it was fitted to, and then the columns."""
    key = plan.models[name][1]
    digests = plan.run.store.read_table(plan.run.staged(cutoff, f"digests-{key}"))["digest"].combine_chunks()
    own = pc.not_equal(digests, LEFT_OUT).to_numpy(zero_copy_only=False)
    return [own, *cached_fits(plan, name, key, cutoff, digests, *columns)]


def _content(plan: Plan, name: str, cutoff: int) -> tuple[object, ...]:
    key = plan.models[name][1]
    return plan.run.inputs.work, key, cutoff, plan.data[cutoff][key]


@cached(LRUCache(KEPT_BYTES, lambda found: found[0].nbytes + 10_000_000), _content, threading.Lock())
def _forecasts(plan: Plan, name: str, cutoff: int) -> tuple[Floats, dict[int, str], bool, Mask]:
    own, values, reasons = _fits(plan, name, cutoff, "forecast", "fallback")
    failed, values.flags.writeable = own & (reasons != ""), False
    varies = own & read_stage(plan.run, cutoff).varies if failed.any() else failed
    fallbacks = {row: reasons[row] for row in np.flatnonzero(failed).tolist()}
    return values, fallbacks, bool(varies.any() and failed[varies].all()), own


def _completed(base: ModelForecast, other: ModelForecast, own: Mask) -> ModelForecast:
    """With another model's numbers for the series that are not its own."""

    def recall() -> Floats:
        return np.where(own, *_aligned([base.recall(), other.recall()]))

    parts = {part: getattr(base, part) for part in ("values", "holidays", "regressors")}
    parts = {part: np.where(own, one, getattr(other, part)) if np.ndim(one) else one for part, one in parts.items()}
    return replace(base, recall=recall, **parts)


def _switched_off(plan: Plan, cutoff: int, base: ModelForecast) -> ModelForecast:
    if not plan.effects[cutoff] or not (off := read_effects(plan.run, cutoff).off).any():
        return base
    return replace(base, values=base.values * ~off, regressors=base.regressors - base.values * off, off=off)


def combine(name: str, members: list[ModelForecast], weights: list[float] | None) -> ModelForecast:
    """The median or the weighted mean of the members' forecasts, and of their residuals where they have one."""
    average = partial(
        rowwise, _median if name == "median" else partial(_mean, np.add(weights or 1.0, np.full(len(members), 1e-12)))
    )

    def part(name: str) -> Any:
        tables = [getattr(one, name) for one in members]
        return average(*np.broadcast_arrays(*tables)) if any(map(np.ndim, tables)) else 0.0

    def recall() -> Floats:
        return average(*_aligned([member.recall() for member in members]))

    return ModelForecast(part("values"), recall, {}, holidays=part("holidays"), regressors=part("regressors"))


def _mean(weights: Floats, *tables: Floats) -> Floats:
    known, shares = np.isfinite(tables), weights[:, None, None]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.where(known, tables, 0) * shares).sum(axis=0) / (known * shares).sum(axis=0))


def _median(*tables: Floats) -> Floats:
    ordered = np.sort(tables, axis=0)  # NaN goes last
    count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, np.vstack([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)
