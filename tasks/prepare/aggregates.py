"""The history of the aggregates: what was measured where there is such, and elsewhere the sums of their parts."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import Table
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.gaps import fill_measured_gaps
from flowrec.tasks.prepare.tables import map_rows, matrix_product

ROUNDING = 1e-9  # of a sum; a measured value that differs from it by no more agrees with it


@dataclass(frozen=True)
class Parts:
    """The history of the bottom series, as tables of the shape `(bottom series, periods)`."""

    demand: Table  # with its gaps filled; NaN before a series starts
    delivered: Table | None  # what flowed, with its gaps filled; None if nothing was restated
    closed: Table


@dataclass(frozen=True)
class AggregateHistory:
    """The aggregates' rows of a panel, as arrays of the shape `(aggregates, periods)`, and notes for the user."""

    demand: Floats
    delivered: Floats
    filled: Mask
    notes: list[str]


def aggregate_history(
    config: Config, structure: Structure, measured: Floats, parts: Parts, unreported_flow: Mask
) -> AggregateHistory:
    """Combines the measured aggregates with the sums of their parts.

    A measured value moves by as much as its parts were restated. It is ignored while it shows no flow and all its parts
    are closed, and wherever `unreported_flow` says that it holds the flow of a new path that has no history yet. The
    sums stand in for a missing value, unless the aggregate disagrees with its parts: then it is filled like any gap.

    `measured` is NaN where nothing was measured. To save memory it is overwritten, and becomes the result's demand.
    """
    is_measured = ~np.isnan(measured)
    demand_sums, started = _sum_demand(structure, parts.demand)
    delivered_sums = demand_sums
    if parts.delivered is not None:
        delivered_sums = matrix_product(structure.A, map_rows(_zero_before_start, parts.demand, parts.delivered))
    delivered = np.where(is_measured, measured, delivered_sums)
    demand = measured
    filled = np.zeros_like(is_measured)
    notes = []

    if is_measured.any():
        mismatch = np.where(is_measured, np.nan_to_num(np.abs(measured - delivered_sums)), 0)
        mismatch[mismatch <= ROUNDING * np.abs(demand_sums)] = 0
        notes.append(_mismatch_note(structure, mismatch, is_measured))

        demand += demand_sums - delivered_sums
        unobserved = _all_parts_closed(structure, parts.closed) & (np.nan_to_num(delivered) == 0)
        unobserved |= unreported_flow
        demand[unobserved] = np.nan
        mismatch[unobserved] = 0
        is_measured &= ~np.isnan(demand)

        for row in np.flatnonzero(mismatch.any(axis=1) & is_measured.any(axis=1)):
            filled[row] = fill_measured_gaps(config, demand[row], unobserved[row])
        missing = filled & ~unobserved
        if missing.any():
            notes.append(f"{int(missing.sum()):,} missing values of those are filled for fitting, and not scored")
        delivered[missing] = np.nan

    started = np.maximum.accumulate(started | is_measured, axis=1)
    demand[:] = np.where(is_measured | filled, demand, np.where(started, demand_sums, np.nan))
    return AggregateHistory(demand, np.where(started, delivered, np.nan), filled, notes)


def _sum_demand(structure: Structure, demand: Table) -> tuple[Floats, Mask]:
    """Returns the sums of the parts that have started, and where any part of an aggregate has."""
    sums = matrix_product(structure.A, demand)
    some_start_late = np.isnan(sums[:, 0]).any()
    if not some_start_late:
        return sums, np.ones(sums.shape, bool)
    sums = matrix_product(structure.A, map_rows(np.nan_to_num, demand))
    started = matrix_product(abs(structure.A), map_rows(lambda block: ~np.isnan(block), demand)) > 0
    return sums, started


def _zero_before_start(demand: Floats, delivered: Floats) -> Floats:
    return np.where(np.isnan(demand), 0, delivered)


def _all_parts_closed(structure: Structure, closed: Table) -> Mask:
    open_parts = matrix_product(abs(structure.A), map_rows(np.logical_not, closed))
    return np.asarray(open_parts == 0)


def _mismatch_note(structure: Structure, mismatch: Floats, is_measured: Mask) -> str:
    opening = f"{is_measured.any(axis=1).sum():,} aggregates have history of their own"
    if not mismatch.any():
        return f"{opening}, which agrees with the sums of their parts"
    count = mismatch.any(axis=1).sum()
    worst_id = structure.ids[int(mismatch.max(axis=1).argmax())]
    return f"{opening}, which is used; {count:,} disagree with their parts, most {worst_id!r} by {mismatch.max():.6g}"
