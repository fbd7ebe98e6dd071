"""Limits on weighted sums of series, as a user states them and as the solvers take them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InfeasibleError, InputError, nearest
from flowrec.structure import Structure

Find = Callable[[list[str]], Ints]  # each id's row, or -1


@dataclass(frozen=True)
class Constraint:
    """lower ≤ Σ coefficient · series ≤ upper. Equal limits make it an equation.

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
class Span:
    """Limits on the sum of one row over several steps, such as a weekly capacity."""

    row: int
    start: int
    stop: int
    lower: float
    upper: float
    label: str


@dataclass(frozen=True)
class Shared:
    """Constraints by id, so that they outlast a change of the structure. A series that is not there counts as zero."""

    names: list[str] = field(default_factory=list)
    terms: list[dict[str, float]] = field(default_factory=list)
    lower: Floats = field(default_factory=lambda: np.zeros((0, 1)))  # row × step
    upper: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    spans: list[Span] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Shared") -> "Shared":
        if not self or not other:
            return self or other
        limits = (np.vstack([getattr(one, side) for one in (self, other)]) for side in ("lower", "upper"))
        spans = [*self.spans, *(replace(one, row=one.row + len(self)) for one in other.spans)]
        return Shared([*self.names, *other.names], [*self.terms, *other.terms], next(limits), next(limits), spans)

    @cached_property
    def _entries(self) -> tuple[Ints, list[str], Floats]:
        rows = np.repeat(np.arange(len(self)), [len(one) for one in self.terms])
        return rows, [name for one in self.terms for name in one], np.array([x for t in self.terms for x in t.values()])

    def matrix(self, find: Find, width: int) -> sparse.csr_matrix:
        rows, ids, values = self._entries
        columns = find(ids) if ids else rows
        there = columns >= 0
        matrix = sparse.csr_matrix((values[there], (rows[there], columns[there])), (len(self), width), dtype=float)
        matrix.eliminate_zeros()
        return matrix

    def without(self, idle: Mask) -> "Shared":
        """Without the limits at these rows and steps, nor those on a span of nothing else."""
        spans = [one for one in self.spans if not idle[one.row, one.start : one.stop].all()]
        return Shared(
            self.names, self.terms, np.where(idle, -np.inf, self.lower), np.where(idle, np.inf, self.upper), spans
        )

    def broken(self, matrix: sparse.csr_matrix, values: Floats) -> tuple[Mask, list[Span]]:
        """The rows and steps, and the spans, at which these values are beyond the limits."""
        sums, slack = matrix @ values, 1e-9 * (abs(matrix) @ np.abs(values)) + 1e-11 * np.abs(values).max()
        parts = ((one, np.s_[one.row, one.start : one.stop]) for one in self.spans)
        totals = ((one, sums[cells].sum(), slack[cells].sum()) for one, cells in parts)
        spans = [one for one, total, give in totals if not one.lower - give <= total <= one.upper + give]
        return (sums < self.lower - slack) | (sums > self.upper + slack), spans

    def record(self) -> dict[str, Any]:
        limits = {"lower": self.lower.tolist(), "upper": self.upper.tolist()}
        return {"names": self.names, "terms": self.terms, **limits, "spans": [vars(one) for one in self.spans]}

    @classmethod
    def of(cls, record: Mapping[str, Any] | None) -> "Shared":
        if not record or not record["names"]:
            return cls()
        spans = [Span(**one | {side: float(one[side]) for side in ("lower", "upper")}) for one in record["spans"]]
        return cls(
            record["names"], record["terms"], np.array(record["lower"], float), np.array(record["upper"], float), spans
        )


def ensure_constraints(
    structure: Structure, given: Any, horizon: int, times: pd.Index | None = None, later: bool = False
) -> Shared:
    """With `later`, they may name the nodes, edges and paths that only an event can create."""
    given = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, Constraint) for one in given):
        raise InputError("`constraints` must be a list of `Constraint`")
    if not given:
        return Shared()
    names = [str(number) if one.name is None else str(one.name) for number, one in enumerate(given, 1)]
    terms = [_terms(name, one.terms) for name, one in zip(names, given, strict=True)]
    lower, upper = _limits(names, given, horizon, times)
    shared = Shared(names, terms, lower, upper)
    rows, ids, _ = shared._entries
    for k in np.flatnonzero(structure.find(ids) < 0):
        if not (later and structure._bottom_prefix and ids[k].startswith(("node:", "edge:", "path:"))):
            hint = nearest(ids[k], structure.ids[:20_000])
            raise InputError(f"constraint {names[rows[k]]!r}: the structure has no series {ids[k]!r}{hint}")
    return shared


def _terms(name: str, terms: Any) -> dict[str, float]:
    if not isinstance(terms, Mapping | pd.Series) or not len(terms):
        raise InputError(f"constraint {name!r} needs a mapping from series ids to their coefficients")
    found: dict[str, float] = {}
    for series, coefficient in terms.items():
        if not isinstance(coefficient, int | float | np.number) or not math.isfinite(coefficient):
            raise InputError(f"constraint {name!r}: the coefficient of {series!r} is {coefficient!r}, not a number")
        found[str(series)] = found.get(str(series), 0.0) + float(coefficient)
    if not any(found.values()):
        raise InputError(f"constraint {name!r}: every coefficient is zero")
    return found


def _limits(names: list[str], given: list[Constraint], horizon: int, times: pd.Index | None) -> Floats:
    """Side × constraint × step."""
    limits = np.empty((2, len(given), horizon))
    for table, side, none in ((limits[0], "lower", -np.inf), (limits[1], "upper", np.inf)):
        for row, one in enumerate(given):
            if one.lower is None and one.upper is None:
                raise InputError(f"constraint {names[row]!r} needs `lower`, `upper` or both")
            limit = getattr(one, side)
            if isinstance(limit, pd.Series) and times is not None and not isinstance(limit.index, pd.RangeIndex):
                if not (limit.index.is_unique and times.isin(limit.index).all()):
                    raise InputError(f"constraint {names[row]!r}: `{side}` must have each time of `base` once")
                limit = limit.loc[times]
            try:
                table[row] = none if limit is None else limit
            except (TypeError, ValueError):
                wanted = f"a number, or one for each of the {horizon} steps"
                raise InputError(f"constraint {names[row]!r}: `{side}` must be {wanted}") from None
        for row in np.flatnonzero((np.isnan(table) | (table == -none)).any(axis=1))[:1].tolist():
            raise InputError(f"constraint {names[row]!r}: `{side}` is NaN or {-none}; use {none} for no limit")
    for row in np.flatnonzero((limits[0] > limits[1]).any(axis=1))[:1].tolist():
        message = f"constraint {names[row]!r} cannot be met: its lower limit is above its upper one"
        raise InfeasibleError(message, [str(one) for one, _ in given[row].terms.items()], [names[row]])
    for row, one in enumerate(given):
        if one.at is not None:
            limits[:, row, ~_moments(names[row], one.at, horizon, times)] = [[-np.inf], [np.inf]]
    return limits


def _moments(name: str, at: Any, horizon: int, times: pd.Index | None) -> Mask:
    found = np.zeros(horizon, dtype=bool)
    for moment in at if isinstance(at, Sequence | np.ndarray | pd.Index | set) and not isinstance(at, str) else [at]:
        step = isinstance(moment, int | np.integer) and (times is None or times.dtype.kind not in "iu")
        try:
            own = np.arange(horizon) == moment if step else np.asarray(times is not None and times == moment)
        except TypeError:
            own = np.zeros(horizon, dtype=bool)
        if not own.any():
            known = f"a step from 0 to {horizon - 1}" if times is None else "a time of `base`"
            raise InputError(f"constraint {name!r}: `at` holds {moment!r}, which is not {known}")
        found |= own
    return found
