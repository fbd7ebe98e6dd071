"""What a FlowRec reconciler is told about single series and sums, by id, and the same as arrays for any structure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.constraints import Constraint
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.ingest.formats.constraints import constraints_in_periods
from flowrec.weights import NAMED

# The columns and types of `Rules.entries` and `Rules.sums`.
ENTRY_COLUMNS = {"unique_id": object, "period": float, "lower": float, "upper": float, "weight": float, "fixed": float}
SUM_COLUMNS = {
    "name": object,
    "freq": object,
    "period": float,
    "unique_id": object,
    "coefficient": float,
    "lower": float,
    "upper": float,
}
NO_SUMS = pd.DataFrame(columns=list(SUM_COLUMNS)).astype(SUM_COLUMNS)


class NewcomerRule(NamedTuple):
    """The rules for a series that the structure does not have yet."""

    lower: Floats  # (steps,), or (1,) if no such bound depends on the step
    upper: Floats  # likewise
    weight: float | None


@dataclass(frozen=True)
class Rules:
    """A reconciler's bounds, weights, fixed series and constraints, gathered from the config and its files.

    `entries` has a row for each statement about one series. NaN says nothing, and as a period it means all periods.
    Later rows overrule earlier ones, and a bound for one period overrules one for all.

    The methods' argument `nonnegative` says whether the history has no negative value, which settles `lower: auto`.
    """

    options: FlowRecOptions
    entries: pd.DataFrame
    sums: pd.DataFrame  # the rows of the constraints, and of the bounds on coarser periods

    @property
    def text(self) -> str:
        """The two tables as text, from which to make a digest."""
        text: str = self.entries.to_csv()
        if len(self.sums):
            text += self.sums.to_csv()
        return text

    def default_bounds(self, nonnegative: bool) -> tuple[float, float]:
        """Returns the lower and the upper bound of a series that has none of its own."""
        lower = self.options.lower if isinstance(self.options.lower, float) else -np.inf
        upper = self.options.upper if isinstance(self.options.upper, float) else np.inf
        if self.options.lower == "auto" and nonnegative:
            lower = 0.0
        return lower, upper

    @property
    def allow_zero(self) -> bool:
        """Whether a forecast of all zeros meets every limit, in which case the limits cannot conflict."""
        lower, upper = self.default_bounds(nonnegative=True)
        return lower <= 0 <= upper and not _excludes_zero(self.entries) and not _excludes_zero(self.sums)

    def constraints(self, cutoff: int, horizon: int) -> list[Constraint]:
        """Returns the constraints on single steps after the cutoff. They may name series that only an event creates."""
        if not len(self.sums):
            return []
        return list(constraints_in_periods(self.sums, "", range(cutoff + 1, cutoff + 1 + horizon)))

    def arguments(self, structure: Structure, cutoff: int, horizon: int, nonnegative: bool) -> dict[str, Any]:
        """Returns the keyword arguments `weights`, `lower`, `upper` and `fixed` for `reconcile`."""
        series = structure.find(self.entries["unique_id"])
        lower, upper = self._bounds(series, len(structure), cutoff, horizon, nonnegative)
        is_fixed = np.zeros(len(structure), dtype=bool)
        is_fixed[series[(series >= 0) & (self.entries["fixed"] == 1)]] = True
        return {
            "weights": self._weights(series, len(structure)),
            "lower": lower,
            "upper": upper,
            "fixed": is_fixed if is_fixed.any() else None,
        }

    def newcomers(self, structure: Structure, cutoff: int, horizon: int, nonnegative: bool) -> dict[str, NewcomerRule]:
        """Returns the rule for each id that the structure lacks, which only an event can create.

        An id may leave out `path:`, so each rule is listed with that prefix too.
        """
        ids = self.entries["unique_id"]
        series, new_ids = pd.factorize(ids.where(structure.find(ids) < 0))
        lower, upper = self._bounds(series, len(new_ids), cutoff, horizon, nonnegative)
        weights = self.entries.dropna(subset="weight").set_index("unique_id")["weight"].to_dict()
        rules = {name: NewcomerRule(lower[row], upper[row], weights.get(name)) for row, name in enumerate(new_ids)}
        return {f"path:{name}": rule for name, rule in rules.items()} | rules

    def _bounds(self, series: Ints, series_count: int, cutoff: int, horizon: int, nonnegative: bool) -> list[Floats]:
        """Returns the lower and the upper bounds, each `(series, steps)`, or `(series, 1)` if no step has its own.

        `series` gives, for each entry, the position of the series that it is about, or -1 to skip it.
        """
        steps = self.entries["period"].to_numpy() - cutoff - 1
        sides = []
        for side, default in zip(("lower", "upper"), self.default_bounds(nonnegative), strict=True):
            values = self.entries[side].to_numpy()
            is_stated = (series >= 0) & ~np.isnan(values)
            for_all_steps = is_stated & np.isnan(steps)
            for_one_step = is_stated & (steps >= 0) & (steps < horizon)
            bounds = np.full((series_count, horizon if for_one_step.any() else 1), default)
            bounds[series[for_all_steps]] = values[for_all_steps, None]
            bounds[series[for_one_step], steps[for_one_step].astype(int)] = values[for_one_step]
            sides.append(bounds)
        return sides

    def _weights(self, series: Ints, series_count: int) -> Floats | str | None:
        """Returns None or the name of a scheme as the options give it, or else the entries' weights, 1 by default."""
        option = self.options.weights
        if option is None or (isinstance(option, str) and option in NAMED):
            return option
        weights = np.ones(series_count)
        is_stated = (series >= 0) & self.entries["weight"].notna()
        weights[series[is_stated]] = self.entries["weight"][is_stated]
        return weights


def _excludes_zero(rows: pd.DataFrame) -> bool:
    return bool(((rows["lower"] > 0) | (rows["upper"] < 0)).any())
