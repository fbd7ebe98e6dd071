"""Reads the forms in which `residuals` may be given: rows of unequal length, or a long frame."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from flowrec.arrays import Floats, ensure_floats
from flowrec.errors import InputError, quote_some
from flowrec.frames import LongFrameLayout, as_pandas, is_long
from flowrec.structure import Structure

# Fitted values of flows are hardly ever negative, whereas errors often are. So signs are evidence when the errors are
# negative more often than the first share, and the fitted values less than the second share as often as the errors.
MIN_NEGATIVE_ERRORS = 0.1
MAX_NEGATIVE_RATIO = 0.2
# Errors are the smaller part of an actual. Size is evidence when they are below this share of the fitted values.
MAX_SIZE_RATIO = 0.5


class _Evidence(NamedTuple):
    """The signs that one table holds fitted values and the other errors. Earlier fields outrank later ones."""

    by_signs: bool
    by_means: bool  # errors average zero
    by_sizes: bool


def read_residuals(structure: Structure, residuals: Any, model: str | None) -> Any:
    """Returns the residuals with equally many for each series: as an array, a mapping by id or a wide frame.

    `model` says which column to take from a long frame that has several.
    """
    residuals = as_pandas(residuals)
    if is_long(residuals, structure):
        return _from_long_frame(LongFrameLayout.of(structure, residuals, "`residuals`"), model)
    if isinstance(residuals, Mapping):
        return dict(zip(residuals, _align_ends(residuals.values()), strict=True))
    if isinstance(residuals, list | tuple):
        return _align_ends(residuals)
    return residuals


def _align_ends(rows: Iterable[object]) -> Floats:
    """Stacks rows of unequal length. They all end at the cutoff, so the shorter ones begin with NaN."""
    arrays = [ensure_floats(row, "`residuals`").ravel() for row in rows]
    width = max(map(len, arrays), default=0)
    return np.array([np.pad(array, (width - len(array), 0), constant_values=np.nan) for array in arrays])


def _from_long_frame(layout: LongFrameLayout, model: str | None) -> Floats:
    if model in layout.models:
        column = layout.array(model)
    elif len(layout.models) == 1:
        column = layout.array(layout.models[0])
    else:
        raise InputError(f"`residuals` has the columns {quote_some(layout.models)}, but none for {model or 'base'!r}")
    has_actuals = "y" in layout.frame and "y" not in layout.models
    if has_actuals:
        return _errors_beside_actuals(layout.array("y"), column)
    return column


def _errors_beside_actuals(actual: Floats, column: Floats) -> Floats:
    """Returns the errors, given a column that holds either errors or fitted values. All are `(series, times)`.

    Whichever the column holds, the actuals minus the column are the other.
    """
    remainder = actual - column
    known = ~np.isnan(remainder)
    actual = np.where(known, actual, 0)
    column = np.where(known, column, 0)
    remainder = np.where(known, remainder, 0)
    if not remainder.any() or not column.any():  # the fit is perfect
        return np.where(known, 0.0, np.nan)

    nonnegative = bool(actual.min() >= 0)
    column_is_fitted = _weigh_evidence(fitted=column, errors=remainder, nonnegative=nonnegative)
    column_is_errors = _weigh_evidence(fitted=remainder, errors=column, nonnegative=nonnegative)
    if column_is_fitted == column_is_errors:
        raise InputError("`residuals` has `y`, and beside it either fitted values or errors; give the errors alone")
    errors = remainder if column_is_fitted > column_is_errors else column
    return np.where(known, errors, np.nan)


def _weigh_evidence(fitted: Floats, errors: Floats, nonnegative: bool) -> _Evidence:
    """Tests the guess that these are the fitted values and the errors. Signs and means need nonnegative actuals."""
    negative_fitted = (fitted < 0).mean()
    negative_errors = (errors < 0).mean()
    signs_agree = negative_errors > MIN_NEGATIVE_ERRORS and negative_fitted < MAX_NEGATIVE_RATIO * negative_errors
    return _Evidence(
        by_signs=nonnegative and bool(signs_agree),
        by_means=nonnegative and _is_much_smaller(errors.sum(axis=1), fitted.sum(axis=1)),
        by_sizes=_is_much_smaller(errors, fitted),
    )


def _is_much_smaller(errors: Floats, fitted: Floats) -> bool:
    return bool(np.abs(errors).sum() < MAX_SIZE_RATIO * np.abs(fitted).sum())
