"""Checks the arguments of `reconcile` and turns them into arrays in the structure's order."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec import weights as weighting
from flowrec.arrays import Floats, Mask
from flowrec.errors import InfeasibleError, InputError, nearest, some
from flowrec.frames import Layout, as_pandas, by_id
from flowrec.sampling import resample, with_borrowed
from flowrec.structure import Structure

DRAWS = 200

ISO = re.compile(r"\d{4}-\d\d")


def names(structure: Structure, where: Mask) -> str:
    rows = np.flatnonzero(where if where.ndim == 1 else where.any(axis=1))
    return some(structure.ids[row] for row in rows)


def _numbers(value: Any, what: str) -> Floats:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}") from None


def ensure_table(structure: Structure, value: Any, what: str) -> Floats:
    """Series × time from an array in `ids` order, or from a pandas Series by its labels."""
    table = _by_series(structure, value, np.nan, what)
    if table.ndim not in (1, 2) or len(table) != len(structure) or not table.size:
        raise InputError(f"{what} has shape {table.shape}; it needs a row for each of the {len(structure):,} series")
    table = np.ascontiguousarray(table.reshape(len(structure), -1))
    if np.isinf(table).any():
        raise InputError(f"{what} is infinite for {names(structure, np.isinf(table))}")
    return table


def _by_series(structure: Structure, value: Any, default: float, what: str) -> Floats:
    if isinstance(value := as_pandas(value), pd.DataFrame) and (wide := by_id(value, structure)) is not None:
        table = _numbers(wide, what)
        value = pd.Series(list(table[:, 0] if table.shape[1] == 1 else table), wide.index.astype(str))
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        value = value.to_numpy()
    if not isinstance(value, Mapping | pd.Series):
        return _numbers(value, what)
    entries = [_numbers(entry, what) for _, entry in value.items()]
    if len(shapes := {entry.shape for entry in entries} - {()}) > 1:
        raise InputError(f"the entries of {what} differ in length")
    table = np.full((len(structure), *next(iter(shapes), ())), default)
    rows = structure.rows(value.keys())
    if len(set(rows.tolist())) < len(rows):
        raise InputError(f"{what} names {names(structure, np.bincount(rows, minlength=len(structure)) > 1)} twice")
    for row, entry in zip(rows, entries, strict=True):
        table[row] = entry
    return table


def ensure_bound(structure: Structure, value: Any, default: float, horizon: int, times: pd.Index | None) -> Floats:
    """One column, or one for each horizon."""
    what = "`lower`" if default < 0 else "`upper`"
    if isinstance(value := as_pandas(value), pd.DataFrame) and by_id(value, structure) is None:
        layout = Layout.of(structure, value, what)
        if layout.cutoffs is not None:
            raise InputError(f"{what} has several rows for one series and time; a bound holds for every cutoff")
        if times is None or len(layout.models) > 1 or not layout.times.isin(times).any():
            raise InputError(f"{what} as a frame needs one column of numbers, and times in common with a `base` frame")
        table = pd.DataFrame(layout.array(layout.models[0]), columns=layout.times)
        return table.reindex(columns=times).fillna(default).to_numpy()
    bound = _by_series(structure, default if value is None else value, default, what)
    if bound.shape not in ((), (len(structure),), (len(structure), 1), (len(structure), horizon)):
        raise InputError(
            f"{what} has shape {bound.shape}; give a number, one for each of the {len(structure):,} series, "
            f"or one for each series and each of the {horizon} horizons"
        )
    bound = np.full((len(structure), 1), bound) if bound.ndim == 0 else bound.reshape(len(structure), -1)
    if bound.shape[1] > 1 and times is not None and any(isinstance(t, str) and not ISO.match(t) for t in times):
        raise InputError(f"{what} is given by step, but `ds` is text whose order is unclear; convert it to times")
    if (wrong := np.isnan(bound) | (bound == -default)).any():
        raise InputError(f"{what} is NaN or {-default} for {names(structure, wrong)}; use {default} for no bound")
    return bound


def pin(structure: Structure, fixed: Any, base: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds, with the fixed series held at their base forecast; refuses bounds that cross."""
    if fixed is not None:
        held = ensure_fixed(structure, fixed)[:, None]
        if (unknown := held & np.isnan(base)).any():
            raise InputError(f"{names(structure, unknown)} is fixed but has no base forecast")
        lower, upper = np.where(held, np.maximum(lower, base), lower), np.where(held, np.minimum(upper, base), upper)
    if (crossed := lower > upper).any():
        series = [structure.ids[row] for row in np.flatnonzero(crossed.any(axis=1))]
        reason = "its lower bound is above its upper one" + ("" if fixed is None else ", or it is fixed outside them")
        raise InfeasibleError(f"the bounds of {some(series)} cannot be met: {reason}", series)
    return lower, upper


def ensure_fixed(structure: Structure, fixed: Any) -> Mask:
    labelled = isinstance(fixed, Mapping) or (isinstance(fixed, pd.Series) and fixed.index.dtype == object)
    if labelled and all(isinstance(flag, bool | np.bool_) for _, flag in fixed.items()):
        fixed = [name for name, flag in fixed.items() if flag]
    fixed = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    if fixed and isinstance(fixed[0], bool | np.bool_):
        if len(fixed) != len(structure):
            raise InputError(f"`fixed` as a mask needs one entry for each of the {len(structure):,} series")
        return np.array(fixed, dtype=bool)
    held = np.zeros(len(structure), dtype=bool)
    held[structure.rows(fixed)] = True
    return held


def ensure_weights(
    structure: Structure, weights: Any, residuals: Any, model: str | None, base: Floats | None = None
) -> weighting.Weighting:
    if weights is None:
        return weighting.Weighting(np.ones(len(structure)))
    if isinstance(weights, str):
        if weights not in weighting.NAMED:
            raise InputError(
                f"unknown weights {weights!r} (known: {some(weighting.NAMED)}){nearest(weights, weighting.NAMED)}"
            )
        errors = _residuals(structure, residuals, model) if weights in weighting.FROM_RESIDUALS else None
        return weighting.named(weights, structure.A, errors, base)
    given = _by_series(structure, weights, 1.0, "`weights`")
    if given.shape != (len(structure),):
        raise InputError(
            f"`weights` has shape {given.shape}; it needs one number for each of the {len(structure):,} series"
        )
    if (wrong := ~np.isfinite(given) | (given < 0)).any():
        raise InputError(f"the weight of {names(structure, wrong)} is not a finite number, zero or more")
    if not given.any():
        raise InputError("every weight is zero")
    return weighting.Weighting(given)


def ensure_flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def ensure_levels(levels: Any) -> list[float]:
    found = np.atleast_1d(_numbers([] if levels is None else levels, "`levels`")).ravel()
    if not ((found > 0) & (found < 100)).all():
        raise InputError(f"`levels` must be percentages above 0 and below 100, such as [80, 95], not {levels!r}")
    return list(found.tolist())


def ensure_samples(
    structure: Structure, samples: Any, residuals: Any, model: str | None, base: Floats, seed: int
) -> Floats:
    """Series × horizon × sample."""
    if isinstance(samples, Mapping):
        if model not in samples:
            raise InputError(f"`samples` as a mapping is by model, and has none for {model or 'base'!r}")
        samples = samples[model]
    if samples is None or isinstance(samples, int | np.integer):
        if (errors := _residuals(structure, residuals, model)) is None or (samples is not None and samples < 2):
            raise InputError("intervals need `samples` of the base forecast, or `residuals` to draw two or more from")
        errors = errors[:, ~np.isnan(errors).all(axis=0)]
        if not errors.size:
            raise InputError("`residuals` has no value to draw from")
        limits.require_within(base.size * int(samples or DRAWS), limits.CELLS, "series × horizon × samples")
        return base[..., None] + resample(with_borrowed(errors, base, seed), base.shape[1], int(samples or DRAWS), seed)
    drawn = _by_series(structure, samples, np.nan, "`samples`")
    drawn = drawn[:, None] if drawn.ndim == 2 and base.shape[1] == 1 else drawn
    if drawn.ndim != 3 or drawn.shape[:2] != base.shape or not drawn.size or np.isinf(drawn).any():
        raise InputError(
            f"`samples` has shape {drawn.shape}; it needs finite numbers of shape {(*base.shape, 'count')}"
        )
    return drawn


def _residuals(structure: Structure, residuals: Any, model: str | None) -> Floats | None:
    if isinstance(residuals := as_pandas(residuals), pd.DataFrame) and by_id(residuals, structure) is None:
        layout = Layout.of(structure, residuals, "`residuals`")
        if model not in layout.models and (len(layout.models) > 1):
            raise InputError(f"`residuals` has the columns {some(layout.models)}, but none for {model or 'base'!r}")
        residuals = layout.array(model if model in layout.models else layout.models[0])
        if "y" in layout.frame and "y" not in layout.models:
            residuals = _errors(layout.array("y"), residuals)
    elif isinstance(residuals, Mapping):
        residuals = dict(zip(residuals, _align_ends(list(residuals.values())), strict=True))
    elif isinstance(residuals, list | tuple):
        residuals = _align_ends(list(residuals))
    return None if residuals is None else ensure_table(structure, residuals, "`residuals`")


def _errors(actual: Floats, given: Floats) -> Floats:
    """Beside the actuals, a column holds fitted values or errors. Whichever is left over must be the other."""
    both = ~np.isnan(actual - given)
    actual, given, rest = (np.where(both, one, 0) for one in (actual, given, actual - given))
    if not rest.any() or not given.any():
        return np.where(both, rest if given.any() else given, np.nan)
    votes = []
    # Fitted values of flows are hardly ever negative. Errors average zero, and are the smaller part.
    for one, other in ((given, rest), (rest, given)):
        signs = actual.min() >= 0 and (one < 0).mean() < 0.2 * (other < 0).mean() and (other < 0).mean() > 0.1
        means, sizes = (np.abs(f(other)).sum() < 0.5 * np.abs(f(one)).sum() for f in (lambda x: x.sum(axis=1), np.abs))
        votes.append((bool(signs), bool(means and actual.min() >= 0), bool(sizes)))
    if votes[0] == votes[1]:
        raise InputError("`residuals` has `y`, and beside it either fitted values or errors; give the errors alone")
    return np.where(both, rest if votes[0] > votes[1] else given, np.nan)


def _align_ends(rows: list[Any]) -> Floats:
    """Rows of unequal length all end at the cutoff."""
    rows = [_numbers(row, "`residuals`").ravel() for row in rows]
    width = max(map(len, rows), default=0)
    return np.array([np.pad(row, (width - len(row), 0), constant_values=np.nan) for row in rows])
