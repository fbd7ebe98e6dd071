"""Reads base forecasts back from the cache, and combines them."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from tasks.models.planning import Plan
from tasks.store.arrays import read_arrays
from tasks.store.files import CacheLost, cache_reading


@dataclass(frozen=True)
class Base:
    values: Floats
    residuals: Floats  # ending at the cutoff; NaN where there are none
    fallbacks: dict[int, str]  # by row
    hopeless: bool = False  # it fitted no series that varies


def stacked(blocks: list[Floats]) -> Floats:
    """One below the other, with their ends aligned."""
    width = max(1, *(block.shape[1] for block in blocks))
    return np.vstack([np.pad(block, ((0, 0), (width - block.shape[1], 0)), constant_values=np.nan) for block in blocks])


def read_base(plan: Plan, name: str, cutoff: int) -> Base:
    """A model's forecasts, or a combination's of all in the plan, in the order of the cutoff's structure."""
    if name not in plan.models:
        return combine(name, [read_base(plan, one, cutoff) for one in plan.models])
    key, store = plan.models[name][1], plan.run.store
    staged = read_arrays(store, plan.run.staged(cutoff, "series"), ["history"])[0]
    digests = read_arrays(store, plan.run.staged(cutoff, "digests"), [key])[0][key]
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
    varies = np.nanmax(staged["history"], axis=1) > np.nanmin(staged["history"], axis=1)
    fallbacks = {int(row): reasons[row] for row in np.flatnonzero(reasons != "")}
    return Base(
        values, np.ascontiguousarray(residuals), fallbacks, bool(varies.any() and (reasons[varies] != "").all())
    )


def combine(name: str, members: list[Base]) -> Base:
    """The mean or median of the members' forecasts, and of their residuals where they have one."""
    residuals = stacked([member.residuals for member in members]).reshape(len(members), len(members[0].values), -1)
    average = np.ma.mean if name == "mean" else np.ma.median
    values = average(np.array([member.values for member in members]), axis=0)
    return Base(np.asarray(values), average(np.ma.masked_invalid(residuals), axis=0).filled(np.nan), {})
