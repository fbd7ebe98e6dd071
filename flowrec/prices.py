"""Shadow prices as a table: which limit costs most."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.solving import Bounds, Engine


def price_table(
    engine: Engine, prices: Floats, upper: Floats, fixed: Mask | None, limits: Bounds, times: Sequence[Any] | pd.Index
) -> pd.DataFrame:
    """A row for each time at which a series' upper bound, or a constraint, costs something. The dearest comes first."""
    ids, count, names = engine.structure.ids, len(engine.structure), engine.shared.names
    held = np.zeros((1, 1), dtype=bool) if fixed is None else fixed
    rows, columns = np.nonzero(np.vstack([(prices[:count] > 0) & ~held, prices[count:] != 0]))
    own, paid = rows < count, prices[rows, columns]
    limit = np.empty(len(rows))
    limit[own] = np.broadcast_to(upper, (count, prices.shape[1]))[rows[own], columns[own]]
    if len(names):
        cells = rows[~own] - count, columns[~own]
        limit[~own] = np.where(paid[~own] > 0, limits[1][cells], limits[0][cells])
    table = {
        "name": np.array([ids[row] if row < count else names[row - count] for row in rows], dtype=object),
        "kind": np.where(own, "series", "constraint"),
        "ds": pd.Index(times)[columns],
        "side": np.where(paid > 0, "upper", "lower"),
        "limit": limit,
        "price": np.abs(paid),
    }
    return dearest_first([pd.DataFrame(table)])


def dearest_first(tables: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [one for one in tables if len(one)] or tables[:1]
    return pd.concat(filled).sort_values("price", ascending=False, kind="stable", ignore_index=True)
