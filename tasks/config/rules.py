"""A FlowRec reconciler's bounds, weights and fixed series by id, and as arrays on any structure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.constraints import Constraint
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.ingest.formats.constraints import resolved
from flowrec.weights import NAMED

COLUMNS = {"unique_id": object, "period": float, "lower": float, "upper": float, "weight": float, "fixed": float}
SUMS = {"name": object, "freq": object, "period": float, "unique_id": object, "coefficient": float}
SUMS |= {"lower": float, "upper": float}
NO_SUMS = pd.DataFrame(columns=list(SUMS)).astype(SUMS)


@dataclass(frozen=True)
class Rules:
    """`entries` has a row for each statement about a series; NaN says nothing. Later rows overrule earlier ones."""

    options: FlowRecOptions
    entries: pd.DataFrame
    sums: pd.DataFrame  # the rows of the constraints, and of the bounds on coarser periods

    @property
    def text(self) -> str:
        return str(self.entries.to_csv() + self.sums.to_csv() * bool(len(self.sums)))

    def defaults(self, nonnegative: bool) -> tuple[float, float]:
        """The bounds of a series with none of its own. `nonnegative` says whether the history is."""
        lower, upper = self.options.lower, self.options.upper
        lower = 0.0 if lower == "auto" and nonnegative else lower
        return lower if isinstance(lower, float) else -np.inf, upper if isinstance(upper, float) else np.inf

    @property
    def allow_zero(self) -> bool:
        """Whether a forecast of all zeros meets the bounds, in which case they cannot conflict."""
        lower, upper = self.defaults(nonnegative=True)
        apart = (((rows["lower"] > 0) | (rows["upper"] < 0)).any() for rows in (self.entries, self.sums))
        return lower <= 0 <= upper and not any(apart)

    def constraints(self, cutoff: int, horizon: int) -> list[Constraint]:
        """Those on single steps. They may name series that only an event can create."""
        return list(resolved(self.sums, "", range(cutoff + 1, cutoff + 1 + horizon))) if len(self.sums) else []

    def bounds(self, rows: np.ndarray, count: int, cutoff: int, horizon: int, nonnegative: bool) -> list[Floats]:
        """Lower and upper, for `count` series. `rows` says which of them each entry is about, or -1."""
        step = self.entries["period"].to_numpy() - cutoff - 1
        found = []
        for side, default in zip(("lower", "upper"), self.defaults(nonnegative), strict=True):
            value = self.entries[side].to_numpy()
            said = (rows >= 0) & ~np.isnan(value)
            always, dated = said & np.isnan(step), said & (step >= 0) & (step < horizon)
            bound = np.full((count, horizon if dated.any() else 1), default)
            bound[rows[always]] = value[always, None]
            bound[rows[dated], step[dated].astype(int)] = value[dated]
            found.append(bound)
        return found

    def arguments(self, structure: Structure, cutoff: int, horizon: int, nonnegative: bool) -> dict[str, Any]:
        """The `weights`, `lower`, `upper` and `fixed` of `reconcile`."""
        rows, weights = structure.find(self.entries["unique_id"]), self.options.weights
        lower, upper = self.bounds(rows, len(structure), cutoff, horizon, nonnegative)
        fixed: Mask = np.zeros(len(structure), dtype=bool)
        fixed[rows[(rows >= 0) & (self.entries["fixed"] == 1)]] = True
        own: Any = weights
        if weights is not None and weights not in NAMED:
            own, said = np.ones(len(structure)), (rows >= 0) & self.entries["weight"].notna()
            own[rows[said]] = self.entries["weight"][said]
        return {"weights": own, "lower": lower, "upper": upper, "fixed": fixed if fixed.any() else None}

    def newcomers(self, structure: Structure, cutoff: int, horizon: int, nonnegative: bool) -> dict[str, Any]:
        """The lower and upper bounds and the weight of series that only an event can create."""
        ids = self.entries["unique_id"]
        rows, names = pd.factorize(ids.where(structure.find(ids) < 0))
        lower, upper = self.bounds(rows, len(names), cutoff, horizon, nonnegative)
        weights = self.entries.dropna(subset="weight").set_index("unique_id")["weight"].to_dict()
        found = {name: (lower[k], upper[k], weights.get(name)) for k, name in enumerate(names)}
        return {f"path:{name}": one for name, one in found.items()} | found
