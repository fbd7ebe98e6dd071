"""Checks the arguments of `reconcile` and turns them into arrays in the structure's order.

An argument may come in many forms (a number, an array, a mapping, a frame of any library), so it is typed `Any`.
`what` is its name in error messages.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec import weights as weighting
from flowrec.arrays import Floats, Mask, ensure_floats
from flowrec.errors import InfeasibleError, InputError, did_you_mean, quote_some
from flowrec.frames import LongFrameLayout, as_pandas, as_wide, is_long
from flowrec.residuals import read_residuals
from flowrec.sampling import borrow_residuals, resample
from flowrec.structure import Structure

DEFAULT_SAMPLE_COUNT = 200
ISO_DATE = re.compile(r"\d{4}-\d\d")  # text that begins like this sorts in the order of time


def quote_series(structure: Structure, where: Mask) -> str:
    """Quotes, for a message, the first few series that a mask marks. It is `(series,)` or `(series, steps)`."""
    marked = where if where.ndim == 1 else where.any(axis=1)
    return quote_some(structure.ids[row] for row in np.flatnonzero(marked))


def ensure_table(structure: Structure, value: Any, what: str) -> Floats:
    """Returns an array of shape `(series, times)`, with NaN for the series that a labelled value leaves out."""
    table = _by_series(structure, value, np.nan, what)
    if table.ndim not in (1, 2) or len(table) != len(structure) or not table.size:
        raise InputError(f"{what} has shape {table.shape}; it needs a row for each of the {len(structure):,} series")
    table = np.ascontiguousarray(table.reshape(len(structure), -1))
    if np.isinf(table).any():
        raise InputError(f"{what} is infinite for {quote_series(structure, np.isinf(table))}")
    return table


def _by_series(structure: Structure, value: Any, default: float, what: str) -> Floats:
    """Converts a value to an array. If it is labelled by id, its entries are put in the structure's order."""
    value = as_pandas(value)
    if isinstance(value, pd.DataFrame):
        wide = as_wide(value, structure)
        if wide is not None:
            table = ensure_floats(wide, what)
            rows = table[:, 0] if table.shape[1] == 1 else table
            value = pd.Series(list(rows), wide.index.astype(str))
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        value = value.to_numpy()
    if isinstance(value, Mapping | pd.Series):
        return _in_structure_order(structure, value, default, what)
    return ensure_floats(value, what)


def _in_structure_order(structure: Structure, by_label: Mapping | pd.Series, default: float, what: str) -> Floats:
    """Stacks entries that are given by id. An absent series gets the default, and a lone number fills its row."""
    entries = [ensure_floats(entry, what) for _, entry in by_label.items()]
    array_shapes = {entry.shape for entry in entries if entry.ndim}
    if len(array_shapes) > 1:
        raise InputError(f"the entries of {what} differ in length")
    row_shape = array_shapes.pop() if array_shapes else ()
    table = np.full((len(structure), *row_shape), default)
    rows = structure.rows(by_label.keys())
    if len(set(rows.tolist())) < len(rows):
        repeated = np.bincount(rows, minlength=len(structure)) > 1
        raise InputError(f"{what} names {quote_series(structure, repeated)} twice")
    for row, entry in zip(rows, entries, strict=True):
        table[row] = entry
    return table


def ensure_bound(structure: Structure, value: Any, default: float, horizon: int, times: pd.Index | None) -> Floats:
    """Returns a bound of shape `(series, 1)` or `(series, steps)`.

    Args:
        default: what stands for no bound. It is -inf for the lower bound and inf for the upper one.
        times: the times of the base forecasts, if they came as a long frame.
    """
    what = "`lower`" if default < 0 else "`upper`"
    value = as_pandas(value)
    if is_long(value, structure):
        return _bound_from_long_frame(LongFrameLayout.of(structure, value, what), default, times)

    count = len(structure)
    bound = _by_series(structure, default if value is None else value, default, what)
    if bound.shape not in ((), (count,), (count, 1), (count, horizon)):
        raise InputError(
            f"{what} has shape {bound.shape}; give a number, one for each of the {count:,} series, "
            f"or one for each series and each of the {horizon} horizons"
        )
    bound = np.full((count, 1), bound) if bound.ndim == 0 else bound.reshape(count, -1)
    if bound.shape[1] > 1 and times is not None and _order_is_unclear(times):
        raise InputError(f"{what} is given by step, but `ds` is text whose order is unclear; convert it to times")
    invalid = np.isnan(bound) | (bound == -default)
    if invalid.any():
        raise InputError(
            f"{what} is NaN or {-default} for {quote_series(structure, invalid)}; use {default} for no bound"
        )
    return bound


def _bound_from_long_frame(layout: LongFrameLayout, default: float, times: pd.Index | None) -> Floats:
    what = layout.what
    if layout.cutoffs is not None:
        raise InputError(f"{what} has several rows for one series and time; a bound holds for every cutoff")
    if times is None or len(layout.models) > 1 or not layout.times.isin(times).any():
        raise InputError(f"{what} as a frame needs one column of numbers, and times in common with a `base` frame")
    table = pd.DataFrame(layout.array(layout.models[0]), columns=layout.times)
    return table.reindex(columns=times).fillna(default).to_numpy()


def _order_is_unclear(times: pd.Index) -> bool:
    return any(isinstance(time, str) and not ISO_DATE.match(time) for time in times)


def hold_fixed(structure: Structure, fixed: Any, base: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Returns the bounds with the fixed series held at their base forecasts, and refuses bounds that cross."""
    if fixed is not None:
        is_fixed = ensure_fixed(structure, fixed)[:, None]
        without_base = is_fixed & np.isnan(base)
        if without_base.any():
            raise InputError(f"{quote_series(structure, without_base)} is fixed but has no base forecast")
        lower = np.where(is_fixed, np.maximum(lower, base), lower)
        upper = np.where(is_fixed, np.minimum(upper, base), upper)
    crossed = lower > upper
    if crossed.any():
        series = [structure.ids[row] for row in np.flatnonzero(crossed.any(axis=1))]
        reason = "its lower bound is above its upper one"
        if fixed is not None:
            reason += ", or it is fixed outside them"
        raise InfeasibleError(f"the bounds of {quote_some(series)} cannot be met: {reason}", series)
    return lower, upper


def ensure_fixed(structure: Structure, fixed: Any) -> Mask:
    """Marks the fixed series, `(series,)`. They may be given as an id, a list of ids, a mask, or flags by id."""
    is_labelled = isinstance(fixed, Mapping) or (isinstance(fixed, pd.Series) and fixed.index.dtype == object)
    if fixed is None:
        entries = []
    elif isinstance(fixed, str):
        entries = [fixed]
    elif is_labelled and all(_is_flag(flag) for _, flag in fixed.items()):
        entries = [series for series, flag in fixed.items() if flag]
    else:
        entries = list(fixed)

    if entries and _is_flag(entries[0]):
        if len(entries) != len(structure):
            raise InputError(f"`fixed` as a mask needs one entry for each of the {len(structure):,} series")
        return np.array(entries, dtype=bool)
    is_fixed = np.zeros(len(structure), dtype=bool)
    is_fixed[structure.rows(entries)] = True
    return is_fixed


def ensure_weights(
    structure: Structure, weights: Any, residuals: Any, model: str | None, base: Floats | None = None
) -> weighting.Weighting:
    """Returns equal weights for None, works out weights that are given by name, and checks any others.

    Args:
        model: which column to take from a long frame of residuals.
        base: the base forecasts, `(series, steps)`, by which a series with too few residuals is judged.
    """
    if weights is None:
        return weighting.Weighting(np.ones(len(structure)))
    if isinstance(weights, str):
        if weights not in weighting.NAMED:
            hint = did_you_mean(weights, weighting.NAMED)
            raise InputError(f"unknown weights {weights!r} (known: {quote_some(weighting.NAMED)}){hint}")
        errors = _ensure_residuals(structure, residuals, model) if weights in weighting.FROM_RESIDUALS else None
        return weighting.named_weights(weights, structure.A, errors, base)

    numbers = _by_series(structure, weights, 1.0, "`weights`")
    if numbers.shape != (len(structure),):
        raise InputError(
            f"`weights` has shape {numbers.shape}; it needs one number for each of the {len(structure):,} series"
        )
    invalid = ~np.isfinite(numbers) | (numbers < 0)
    if invalid.any():
        raise InputError(f"the weight of {quote_series(structure, invalid)} is not a finite number, zero or more")
    if not numbers.any():
        raise InputError("every weight is zero")
    return weighting.Weighting(numbers)


def _ensure_residuals(structure: Structure, residuals: Any, model: str | None) -> Floats | None:
    if residuals is None:
        return None
    return ensure_table(structure, read_residuals(structure, residuals, model), "`residuals`")


def _is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def ensure_flag(value: object, what: str) -> bool:
    if not _is_flag(value):
        raise InputError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def ensure_levels(levels: Any) -> list[float]:
    """Returns the levels of the intervals as a list of percentages, which is empty for None."""
    percentages = ensure_floats([] if levels is None else levels, "`levels`").ravel()
    if not ((percentages > 0) & (percentages < 100)).all():
        raise InputError(f"`levels` must be percentages above 0 and below 100, such as [80, 95], not {levels!r}")
    return list(percentages.tolist())


def ensure_samples(
    structure: Structure, samples: Any, residuals: Any, model: str | None, base: Floats, seed: int
) -> Floats:
    """Returns samples of one model's base forecasts, `(series, steps, samples)`.

    If `samples` is a count or None, they are drawn from the residuals.
    """
    if isinstance(samples, Mapping):
        if model not in samples:
            raise InputError(f"`samples` as a mapping is by model, and has none for {model or 'base'!r}")
        samples = samples[model]
    if samples is None or isinstance(samples, int | np.integer):
        count = DEFAULT_SAMPLE_COUNT if samples is None else int(samples)
        return _draw_samples(base, _ensure_residuals(structure, residuals, model), count, seed)

    table = _by_series(structure, samples, np.nan, "`samples`")
    if table.ndim == 2 and base.shape[1] == 1:  # a single step needs no axis of its own
        table = table[:, None]
    if table.ndim != 3 or table.shape[:2] != base.shape or not table.size or np.isinf(table).any():
        raise InputError(
            f"`samples` has shape {table.shape}; it needs finite numbers of shape {(*base.shape, 'count')}"
        )
    return table


def _draw_samples(base: Floats, residuals: Floats | None, count: int, seed: int) -> Floats:
    if residuals is None or count < 2:
        raise InputError("intervals need `samples` of the base forecast, or `residuals` to draw two or more from")
    has_values = ~np.isnan(residuals).all(axis=0)
    residuals = residuals[:, has_values]
    if not residuals.size:
        raise InputError("`residuals` has no value to draw from")
    limits.require_within(base.size * count, limits.CELLS, "series × horizon × samples")
    return base[..., None] + resample(borrow_residuals(residuals, base, seed), base.shape[1], count, seed)
