"""Lays out shadow prices as a table, which shows the limits that cost most."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.solvers.bounds import Bounds
from flowrec.structure_solver import StructureSolver


def price_table(
    engine: StructureSolver,
    prices: Floats,
    upper: Floats,
    fixed: Mask | None,
    limits: Bounds,
    times: Sequence[object] | pd.Index,
) -> pd.DataFrame:
    """Returns a row for each time at which a series' upper bound, or a constraint, costs something; dearest first.

    Args:
        prices: `(series + constraints, times)`; positive where an upper limit binds and negative where a lower does.
        upper: the series' upper bounds, which must broadcast to `(series, times)`.
        fixed: marks the fixed series, which are not listed. It must broadcast likewise.
        limits: the constraints' lower and upper limits, each `(constraints, times)`.
    """
    series_count = len(engine.structure)
    series_binds = prices[:series_count] > 0
    if fixed is not None:
        series_binds &= ~fixed
    constraint_binds = prices[series_count:] != 0
    rows, columns = np.nonzero(np.vstack([series_binds, constraint_binds]))
    is_series = rows < series_count
    signed_prices = prices[rows, columns]
    is_upper = signed_prices > 0

    binding_limits = np.empty(len(rows))
    upper = np.broadcast_to(upper, (series_count, prices.shape[1]))
    binding_limits[is_series] = upper[rows[is_series], columns[is_series]]
    ids = engine.structure.ids
    constraint_names = engine.constraints.names
    if constraint_names:
        lower_limits, upper_limits = limits
        cells = (rows[~is_series] - series_count, columns[~is_series])
        binding_limits[~is_series] = np.where(is_upper[~is_series], upper_limits[cells], lower_limits[cells])

    names = [ids[row] if row < series_count else constraint_names[row - series_count] for row in rows]
    table = {
        "name": np.array(names, dtype=object),
        "kind": np.where(is_series, "series", "constraint"),
        "ds": pd.Index(times)[columns],
        "side": np.where(is_upper, "upper", "lower"),
        "limit": binding_limits,
        "price": np.abs(signed_prices),
    }
    return dearest_first([pd.DataFrame(table)])


def dearest_first(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Joins tables of shadow prices into one that is sorted by price."""
    with_rows = [table for table in tables if len(table)]
    joined = pd.concat(with_rows or tables[:1])
    return joined.sort_values("price", ascending=False, kind="stable", ignore_index=True)
