"""`reconcile_across_time`: forecasts at several frequencies, made coherent across series and time in one optimum."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments, limits
from flowrec.arrays import Floats
from flowrec.constraints import Constraint, ensure_constraints
from flowrec.errors import InputError, some
from flowrec.frames import Layout, as_pandas, by_id, like
from flowrec.hierarchy import Hierarchy
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.prices import price_table
from flowrec.reconciliation import Result, in_form_of, summary
from flowrec.solvers.dispatch import Solver
from flowrec.solving import Bounds, Engine, unbounded
from flowrec.structure import Structure, equations
from flowrec.weights import FROM_RESIDUALS, Weighting


def reconcile_across_time(
    structure: Structure | None,
    base: Mapping[int, Any],
    loss: Any = "l2",
    weights: Any = None,
    residuals: Mapping[int, Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    *,
    fixed: Any = None,
    constraints: Sequence[Constraint] | None = None,
    integer: bool = False,
    solver: str = "auto",
    time_limit: float = 60.0,
) -> Result:
    """As `reconcile`, where each coarser period must also be the sum of its steps. `values` is keyed as `base` is.

    >>> values = reconcile_across_time(None, {1: [4, 6], 2: [13]}).values
    >>> values[1].round(9), values[2].round(9)
    (array([5., 7.]), array([12.]))

    Args:
        structure: None for a single series.
        base: the forecasts of each frequency, in any form that `reconcile` takes, by the steps in one of its periods.
            All start at the same moment. None asks for a frequency that has no forecasts.
        weights: by default every forecast weighs the same. "structural" divides by the bottom series and the steps in
            it. "variance" and "shrink" need `residuals`, keyed as `base` is.
        lower, upper, fixed: for the finest frequency; or keyed as `base` is, as `weights` may be too.
        constraints: they hold for each of the finest periods.
    """
    started = time.perf_counter()
    if single := structure is None:
        structure = Hierarchy.from_matrix([[1]], ["series"])
    if not isinstance(structure, Structure):
        raise InputError(f"the first argument must be a Network, a Hierarchy or None, not {type(structure).__name__}")
    loss, integer = ensure_loss(loss), arguments.ensure_flag(integer, "`integer`")
    validate_options(loss, weights, solver, 0.0, time_limit)
    given = Frequencies.of(structure, base, single or len(structure) == 1)
    finest, labels = given.keys[-1], given.labels()
    shared = ensure_constraints(structure, constraints, given.counts[finest], given.times(finest))
    sides = unbounded((len(shared), len(labels)))
    sides[0][:, -given.counts[finest] :], sides[1][:, -given.counts[finest] :] = shared.lower, shared.upper
    solutions, prices = {}, []
    for model in given.models:
        table = given.table(model)
        bounds, held = given.bounds(table, lower, upper, fixed)
        weighting, scale = given.weights(weights, residuals, model, table)
        priced = bool(shared) or bool(bounds and np.isfinite(bounds[1]).any())
        options = loss, solver == "flow", 0.0, time_limit / given.counts[finest] / len(given.models), priced
        own = Solver(equations(structure), weighting.weights, weighting.factors, *options)
        engine = Engine(structure, own, shared, integer)
        solutions[model] = found = engine.across(given.periods(), scale, table, bounds, labels, sides, held)
        if priced:
            paid = price_table(engine, found.prices, bounds[1] if bounds else table, held, sides, range(len(labels)))
            steps, times = zip(*((key, one) for key in given.keys for one in given.moments(key)), strict=True)
            paid = paid.assign(steps=[steps[k] for k in paid.ds], ds=[times[k] for k in paid.ds])
            prices.append(paid if model is None else paid.assign(model=model))
    values = {key: given.shaped(key, {model: one.values for model, one in solutions.items()}) for key in base}
    return summary(values, list(solutions.values()), prices, started)


@contextmanager
def _at(key: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"at frequency {key}: {error}",)
        raise


@dataclass(frozen=True)
class Frequencies:
    """The forecasts as given. In a table they stand side by side, with the finest last."""

    structure: Structure
    base: Mapping[int, Any]
    forms: dict[int, Layout | Floats]
    counts: dict[int, int]  # of periods, by key, with the finest last
    single: bool

    @classmethod
    def of(cls, structure: Structure, base: Any, single: bool) -> "Frequencies":
        if not isinstance(base, Mapping) or not all(_is_key(key) and key > 0 for key in base):
            raise InputError("`base` must map the steps in a period to its forecasts, as in {1: months, 3: quarters}")
        forms: dict[int, Layout | Floats] = {}
        for key, one in ((key, as_pandas(one)) for key, one in base.items() if one is not None):
            with _at(key):
                one = _named(one, structure) if single else one
                long = isinstance(one, pd.DataFrame) and by_id(one, structure) is None
                forms[key] = form = (
                    Layout.of(structure, one, "`base`") if long else arguments.ensure_table(structure, one, "`base`")
                )
                if isinstance(form, Layout) and form.cutoffs is not None:
                    raise InputError("`base` has several cutoffs; reconcile each by itself")
        if (finest := math.gcd(*base)) not in forms:
            raise InputError(f"`base` has no forecasts for frequency {finest or 1}, whose periods make up all others")
        found = {key: len(one.times) if isinstance(one, Layout) else one.shape[1] for key, one in forms.items()}
        limits.require_within(found[finest], limits.HORIZON, "horizon")
        counts = {key: found[finest] * finest // key for key in sorted(base, reverse=True)}
        for key in (key for key in found if found[key] != counts[key]):
            raise InputError(
                f"`base` has {found[key]} periods at frequency {key}, but the {found[finest]} at frequency {finest} "
                f"make up {counts[key]}; give NaN for one that has no forecast"
            )
        _require_same_span({key: one.times for key, one in forms.items() if isinstance(one, Layout)}, finest)
        return cls(structure, base, forms, counts, single)

    @property
    def keys(self) -> list[int]:
        return list(self.counts)

    @property
    def models(self) -> list[str | None]:
        """Those of the finest frequency. Where another lacks one, its forecasts are missing."""
        finest = self.forms[self.keys[-1]]
        models: list[str | None] = list(finest.models) if isinstance(finest, Layout) else [None]
        for key, one in self.forms.items():
            if isinstance(one, Layout) and len(models) * len(one.models) > 1 and set(one.models) - set(models):
                raise InputError(f"at frequency {key}: `base` has the models {some(one.models)}, unlike the finest")
        return models

    def times(self, key: int) -> pd.Index | None:
        return form.times if isinstance(form := self.forms.get(key), Layout) else None

    def moments(self, key: int) -> Sequence[Any]:
        return range(self.counts[key]) if (times := self.times(key)) is None else list(times)

    def labels(self) -> list[str]:
        return [f"period {k + 1} of frequency {key}" for key, count in self.counts.items() for k in range(count)]

    def columns(self, key: int) -> slice:
        start = sum(count for other, count in self.counts.items() if other > key)
        return slice(start, start + self.counts[key])

    def periods(self) -> Floats:
        finest = self.keys[-1]
        steps = np.arange(self.counts[finest]) * finest
        return (
            np.vstack([steps // key == np.arange(count)[:, None] for key, count in self.counts.items()])[: -len(steps)]
            + 0.0
        )

    def _column(self, layout: Layout, model: str | None) -> str | None:
        return layout.models[0] if len(self.models) == 1 else model if model in layout.models else None

    def table(self, model: str | None) -> Floats:
        parts = []
        for key, count in self.counts.items():
            form = self.forms.get(key)
            if isinstance(form, Layout):
                with _at(key):
                    column = self._column(form, model)
                    form = arguments.ensure_table(self.structure, form.array(column), "`base`") if column else None
            parts.append(np.full((len(self.structure), count), np.nan) if form is None else form)
        return np.hstack(parts)

    def _keyed(self, value: Any, what: str) -> Mapping[int, Any] | None:
        if not isinstance(value, Mapping) or not value or not all(map(_is_key, value)):
            return None
        if unknown := set(value) - set(self.counts):
            if (self.structure.find(value) >= 0).all():
                return None
            raise InputError(f"{what} is keyed by frequency, but `base` has no {some(sorted(unknown))}")
        return value

    def bounds(self, table: Floats, lower: Any, upper: Any, fixed: Any) -> tuple[Bounds | None, Any]:
        """With the cells that are fixed."""
        if lower is None and upper is None and fixed is None:
            return None, None
        named = {"`lower`": lower, "`upper`": upper, "`fixed`": fixed}
        lower, upper, fixed = (self._keyed(one, what) or {self.keys[-1]: one} for what, one in named.items())
        (low, high), held = unbounded(table.shape), np.zeros(table.shape, dtype=bool)
        for key in (key for key, count in self.counts.items() if count):
            with _at(key):
                own, ends = self.columns(key), []
                for given, none in ((lower.get(key), -np.inf), (upper.get(key), np.inf)):
                    given = _named(given, self.structure) if self.single and np.ndim(given) else given
                    ends.append(arguments.ensure_bound(self.structure, given, none, self.counts[key], self.times(key)))
                held[:, own] = arguments.ensure_fixed(self.structure, fixed.get(key))[:, None]
                low[:, own], high[:, own] = arguments.pin(self.structure, fixed.get(key), table[:, own], *ends)
        return (low, high), held

    def weights(self, weights: Any, residuals: Any, model: str | None, table: Floats) -> tuple[Weighting, Floats]:
        """Those of the series, and the factor of each time; or of each cell, where they do not separate."""
        structure, counts, finest = self.structure, list(self.counts.values()), self.keys[-1]
        keyed = self._keyed(weights, "`weights`")
        if not keyed and not (isinstance(weights, str) and weights in FROM_RESIDUALS):
            steps = np.repeat(self.keys, counts) / finest
            structural = isinstance(weights, str)
            return arguments.ensure_weights(structure, weights, None, model), 1 / steps if structural else steps**0
        found, by_key = {}, self._keyed(residuals, "`residuals`") or {}
        for key in self.keys:
            own, errors = table[:, self.columns(key)], by_key.get(key)
            with _at(key):
                if keyed and np.ndim(given := keyed.get(key, 1.0)) == 0 and not isinstance(given, Mapping | str):
                    given = np.full(len(structure), given)
                elif not keyed:
                    given = None if np.isnan(own).all() else "variance" if key != finest else weights
                if keyed and isinstance(given, str):
                    raise InputError(f"`weights` by frequency must be numbers, not {given!r}")
                errors = _named(errors, structure) if self.single and errors is not None else errors
                unused = keyed and isinstance(given, np.ndarray) and not given.any() and key != finest
                found[key] = (
                    Weighting(given * 1.0) if unused else arguments.ensure_weights(structure, given, errors, model, own)
                )
        cells = np.column_stack([found[key].weights for key in self.keys])
        if (U := found[finest].factors) is not None:  # one covariance, in each frequency's own units
            ratios = np.median(cells * (1 / cells[:, -1:] + (U**2).sum(axis=1, keepdims=True)), axis=0)
            return found[finest], np.append(ratios[:-1], 1.0).repeat(counts)
        if cells[:, -1].all() and np.allclose(ratios := cells / cells[:, -1:], ratios[0], 1e-13, 0):
            return found[finest], ratios[0].repeat(counts)
        return Weighting(np.ones(len(structure))), cells.repeat(counts, axis=1)

    def shaped(self, key: int, values: Mapping[str | None, Floats]) -> Any:
        """In the form in which this frequency was given."""
        form, given = self.forms.get(key), self.base[key]
        own = {model: table[:, self.columns(key)] for model, table in values.items()}
        first = next(iter(own.values()))
        if isinstance(form, Layout):
            filled = form.fill({self._column(form, model) or str(model): one for model, one in own.items()})
            return like(given, filled if "unique_id" in as_pandas(given) else filled.drop(columns="unique_id"))
        if len(own) > 1:
            return own
        if given is None:
            return first[0] if self.single else first
        if self.single and isinstance(given, pd.Series):
            return pd.Series(first[0], given.index, name=given.name)
        return in_form_of(given, self.structure, first)


def _is_key(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def _named(value: Any, structure: Structure) -> Any:
    """What is given for a single series, as it would be for many."""
    if isinstance(value := as_pandas(value), pd.DataFrame):
        return value.assign(unique_id=structure.ids[0]) if "ds" in value and "unique_id" not in value else value
    return [list(value)] if np.ndim(value) == 1 else value


def _require_same_span(times: dict[int, pd.Index], finest: int) -> None:
    """A period may bear the date of its start or its end, and so may a step."""
    dated = {key: one.tz_localize(None) for key, one in times.items() if isinstance(one, pd.DatetimeIndex)}
    if len(steps := dated.get(finest, pd.Index([]))) < 2:
        return
    slack = 1.1 * (steps[1:] - steps[:-1]).max()
    for key, own in dated.items():
        starts = np.arange(len(own)) * (size := key // finest)
        for k in np.flatnonzero((own < steps[starts] - slack) | (own > steps[starts + size - 1] + slack))[:1]:
            raise InputError(
                f"at frequency {key}: the period {own[k]} does not hold the steps from {steps[starts[k]]} on; "
                "all frequencies must start at the same moment"
            )
