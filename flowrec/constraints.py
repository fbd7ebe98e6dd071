"""Limits on weighted sums of series, as a user states them (`Constraint`) and for the solvers (`ConstraintSet`)."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import MAX_SUGGESTION_CANDIDATES, InfeasibleError, InputError, did_you_mean
from flowrec.structure import Structure

# A sum still meets its limit if it misses it by rounding error: by the first share of the size of its terms, plus the
# second share of the largest value of any series.
TERMS_TOLERANCE = 1e-9
LARGEST_VALUE_TOLERANCE = 1e-11

RowFinder = Callable[[list[str]], Ints]  # returns each id's row, or -1


@dataclass(frozen=True)
class Constraint:
    """Requires lower ≤ Σ coefficient · series ≤ upper. Equal limits make it an equation.

    Args:
        terms: the coefficient of each series, by id.
        lower, upper: a number, or one for each step of the horizon.
        name: for errors and shadow prices; by default its place in the list, from 1.
        at: the only steps (from 0) at which it holds, or the only times of a long frame.
    """

    terms: Mapping[Any, float]
    lower: Any = None
    upper: Any = None
    name: str | None = None
    at: Any = None


@dataclass(frozen=True)
class SpanLimit:
    """Limits on one constraint's sum over the steps from `start` to before `stop`, such as a weekly capacity."""

    row: int  # the constraint's position in its set
    start: int
    stop: int
    lower: float
    upper: float
    label: str  # names the period

    def record(self) -> dict[str, Any]:
        """Returns the stored form, whose keys must not change."""
        return {
            "row": self.row,
            "start": self.start,
            "stop": self.stop,
            "lower": self.lower,
            "upper": self.upper,
            "label": self.label,
        }

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "SpanLimit":
        """Reads the stored form."""
        lower = float(record["lower"])
        upper = float(record["upper"])
        return cls(record["row"], record["start"], record["stop"], lower, upper, record["label"])


class _Entries(NamedTuple):
    """The terms of all constraints in one list."""

    rows: Ints
    ids: list[str]
    coefficients: Floats


@dataclass(frozen=True)
class ConstraintSet:
    """A set of checked constraints. It is false if it is empty.

    They name series by id, so that they outlast a change of the structure. A series that is not there counts as zero.

    Attributes:
        terms: for each constraint, the coefficient of each series.
        lower, upper: `(constraints, steps)`, infinite where there is no limit.
        spans: further limits, on sums over several steps.
    """

    names: list[str] = field(default_factory=list)
    terms: list[dict[str, float]] = field(default_factory=list)
    lower: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    upper: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    spans: list[SpanLimit] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "ConstraintSet") -> "ConstraintSet":
        if not self or not other:
            return self or other
        renumbered_spans = [replace(span, row=span.row + len(self)) for span in other.spans]
        return ConstraintSet(
            names=[*self.names, *other.names],
            terms=[*self.terms, *other.terms],
            lower=np.vstack([self.lower, other.lower]),
            upper=np.vstack([self.upper, other.upper]),
            spans=[*self.spans, *renumbered_spans],
        )

    @cached_property
    def _entries(self) -> _Entries:
        return _Entries(
            rows=np.repeat(np.arange(len(self)), [len(terms) for terms in self.terms]),
            ids=[series for terms in self.terms for series in terms],
            coefficients=np.array([coefficient for terms in self.terms for coefficient in terms.values()]),
        )

    def matrix(self, find: RowFinder, width: int) -> sparse.csr_matrix:
        """Returns the coefficients, `(constraints, width)`, with each series in the column that `find` gives it."""
        rows, ids, coefficients = self._entries
        columns = find(ids) if ids else np.zeros(0, dtype=int)
        present = columns >= 0
        cells = (rows[present], columns[present])
        matrix = sparse.csr_matrix((coefficients[present], cells), (len(self), width), dtype=float)
        matrix.eliminate_zeros()
        return matrix

    def without(self, lapsed: Mask) -> "ConstraintSet":
        """Lifts the limits that a mask, `(constraints, steps)`, marks, and those on spans that it marks throughout."""
        return replace(
            self,
            lower=np.where(lapsed, -np.inf, self.lower),
            upper=np.where(lapsed, np.inf, self.upper),
            spans=[span for span in self.spans if not lapsed[span.row, span.start : span.stop].all()],
        )

    def broken(self, matrix: sparse.csr_matrix, values: Floats) -> tuple[Mask, list[SpanLimit]]:
        """Finds the limits that these values, `(series, steps)`, break. `matrix` is what the method `matrix` gave.

        Returns:
            A mask of the broken limits, `(constraints, steps)`, and the spans whose limits are broken.
        """
        sums = matrix @ values
        slack = TERMS_TOLERANCE * (abs(matrix) @ np.abs(values)) + LARGEST_VALUE_TOLERANCE * np.abs(values).max()
        broken_spans = []
        for span in self.spans:
            total = sums[span.row, span.start : span.stop].sum()
            total_slack = slack[span.row, span.start : span.stop].sum()
            if not span.lower - total_slack <= total <= span.upper + total_slack:
                broken_spans.append(span)
        return (sums < self.lower - slack) | (sums > self.upper + slack), broken_spans

    def record(self) -> dict[str, Any]:
        """Returns the stored form, whose keys must not change."""
        return {
            "names": self.names,
            "terms": self.terms,
            "lower": self.lower.tolist(),
            "upper": self.upper.tolist(),
            "spans": [span.record() for span in self.spans],
        }

    @classmethod
    def of(cls, record: Mapping[str, Any] | None) -> "ConstraintSet":
        """Reads the stored form. None stands for no constraints."""
        if not record or not record["names"]:
            return cls()
        return cls(
            names=record["names"],
            terms=record["terms"],
            lower=np.array(record["lower"], float),
            upper=np.array(record["upper"], float),
            spans=[SpanLimit.of(span) for span in record["spans"]],
        )


def ensure_constraints(
    structure: Structure, constraints: object, horizon: int, times: pd.Index | None = None, later: bool = False
) -> ConstraintSet:
    """Checks a user's constraints: one, a list of them, or None.

    Args:
        times: the times of the base forecasts, if they came as a long frame.
        later: whether they may name nodes, edges and paths that only an event will create.
    """
    if constraints is None:
        return ConstraintSet()
    listed: list[Any] = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    if not all(isinstance(constraint, Constraint) for constraint in listed):
        raise InputError("`constraints` must be a list of `Constraint`")
    if not listed:
        return ConstraintSet()
    names = [str(number if constraint.name is None else constraint.name) for number, constraint in enumerate(listed, 1)]
    terms = [_ensure_terms(name, constraint.terms) for name, constraint in zip(names, listed, strict=True)]
    lower, upper = _ensure_limits(names, listed, horizon, times)
    checked = ConstraintSet(names, terms, lower, upper)
    _require_known_series(structure, checked, later)
    return checked


def _require_known_series(structure: Structure, constraints: ConstraintSet, later: bool) -> None:
    rows, ids, _ = constraints._entries
    is_network = bool(structure._bottom_prefix)
    for position in np.flatnonzero(structure.find(ids) < 0):
        series = ids[position]
        may_be_created = later and is_network and series.startswith(("node:", "edge:", "path:"))
        if not may_be_created:
            name = constraints.names[rows[position]]
            hint = did_you_mean(series, structure.ids[:MAX_SUGGESTION_CANDIDATES])
            raise InputError(f"constraint {name!r}: the structure has no series {series!r}{hint}")


def _ensure_terms(name: str, terms: object) -> dict[str, float]:
    """Returns the coefficient of each series. Those of a series that is named twice add up."""
    if not isinstance(terms, Mapping | pd.Series) or not len(terms):
        raise InputError(f"constraint {name!r} needs a mapping from series ids to their coefficients")
    coefficients: dict[str, float] = {}
    for series, coefficient in terms.items():
        if not isinstance(coefficient, int | float | np.number) or not math.isfinite(coefficient):
            raise InputError(f"constraint {name!r}: the coefficient of {series!r} is {coefficient!r}, not a number")
        coefficients[str(series)] = coefficients.get(str(series), 0.0) + float(coefficient)
    if not any(coefficients.values()):
        raise InputError(f"constraint {name!r}: every coefficient is zero")
    return coefficients


def _ensure_limits(
    names: list[str], constraints: list[Constraint], horizon: int, times: pd.Index | None
) -> tuple[Floats, Floats]:
    """Returns the lower and the upper limits, each `(constraints, steps)`."""
    lower = _ensure_side("lower", names, constraints, horizon, times)
    upper = _ensure_side("upper", names, constraints, horizon, times)
    crossed = (lower > upper).any(axis=1)
    if crossed.any():
        first = int(crossed.argmax())
        series = [str(label) for label, _ in constraints[first].terms.items()]
        message = f"constraint {names[first]!r} cannot be met: its lower limit is above its upper one"
        raise InfeasibleError(message, series, [names[first]])
    for row, constraint in enumerate(constraints):
        if constraint.at is not None:
            holds = _steps_at(names[row], constraint.at, horizon, times)
            lower[row, ~holds] = -np.inf
            upper[row, ~holds] = np.inf
    return lower, upper


def _ensure_side(
    side: str, names: list[str], constraints: list[Constraint], horizon: int, times: pd.Index | None
) -> Floats:
    """Returns the limits of one side, "lower" or "upper", as an array of shape `(constraints, steps)`."""
    no_limit = -np.inf if side == "lower" else np.inf
    table = np.empty((len(constraints), horizon))
    for row, (name, constraint) in enumerate(zip(names, constraints, strict=True)):
        if constraint.lower is None and constraint.upper is None:
            raise InputError(f"constraint {name!r} needs `lower`, `upper` or both")
        limit = getattr(constraint, side)
        if isinstance(limit, pd.Series) and times is not None and not isinstance(limit.index, pd.RangeIndex):
            if not (limit.index.is_unique and times.isin(limit.index).all()):
                raise InputError(f"constraint {name!r}: `{side}` must have each time of `base` once")
            limit = limit.loc[times]
        try:
            table[row] = no_limit if limit is None else limit
        except (TypeError, ValueError):
            wanted = f"a number, or one for each of the {horizon} steps"
            raise InputError(f"constraint {name!r}: `{side}` must be {wanted}") from None
    invalid = (np.isnan(table) | (table == -no_limit)).any(axis=1)
    if invalid.any():
        name = names[invalid.argmax()]
        raise InputError(f"constraint {name!r}: `{side}` is NaN or {-no_limit}; use {no_limit} for no limit")
    return table


def _steps_at(name: str, at: object, horizon: int, times: pd.Index | None) -> Mask:
    """Marks the steps, `(steps,)`, that a constraint's `at` names: one step or time, or several."""
    moments: Iterable[object] = [at]
    if isinstance(at, Sequence | np.ndarray | pd.Index | set) and not isinstance(at, str):
        moments = at
    steps = np.zeros(horizon, dtype=bool)
    for moment in moments:
        matching = _steps_matching(moment, horizon, times)
        if not matching.any():
            wanted = f"a step from 0 to {horizon - 1}" if times is None else "a time of `base`"
            raise InputError(f"constraint {name!r}: `at` holds {moment!r}, which is not {wanted}")
        steps |= matching
    return steps


def _steps_matching(moment: object, horizon: int, times: pd.Index | None) -> Mask:
    """Marks the steps that one moment names. An integer is a step, unless the times themselves are integers."""
    times_are_integers = times is not None and times.dtype.kind in "iu"
    if isinstance(moment, int | np.integer) and not times_are_integers:
        return np.asarray(np.arange(horizon) == moment)
    if times is None:
        return np.zeros(horizon, dtype=bool)
    try:
        return np.asarray(times == moment)
    except TypeError:
        return np.zeros(horizon, dtype=bool)
