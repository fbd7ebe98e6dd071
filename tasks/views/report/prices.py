"""The limits that bind in a version, and what each costs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowrec.errors import FlowRecError
from flowrec.prices import price_table
from flowrec.solving import Engine
from flowrec.tasks.store.forecasts import Forecasts
from flowrec.updates.engine import LiveState


def binding_limits(live: LiveState, now: Forecasts, run: dict[str, Any]) -> list[tuple[str, float, int, float, str]]:
    """Each one's name and limit, how often it binds, the sum of its prices, and its dearest time. The dearest first."""
    values, sheet, slots = now.tables["forecast"], live.routing.sheet, live.view()[1]
    shared, times = live.routing.sharing.shared, [now.calendar.text(now.cutoff + 1 + k) for k in range(sheet.horizon)]
    sums = shared.matrix(live.structure.find, len(values)) @ values
    met = [
        (now.ids, values, sheet.upper[slots]),
        (shared.names, sums, shared.upper),
        (shared.names, sums, shared.lower),
    ]
    rows = [
        {"name": names[row], "ds": times[step], "limit": limits[row, step], "price": 0.0}
        for names, found, limits in met
        for row, step in np.argwhere(np.isclose(found, limits, rtol=1e-7, atol=1e-9 * np.abs(values).max()))
    ]
    whole = live.routing.sharing.whole
    if "prices" in run:  # across time; they are from before any event, so only those of limits that still bind count
        spans = ((one, sums[one.row, one.start : one.stop].sum()) for one in shared.spans)
        tight = {
            shared.names[one.row]
            for one, total in spans
            if np.isclose(total, [one.lower, one.upper], 1e-7, whole).any()
        }
        cells, unmoved = {(one["name"], one["ds"]) for one in rows}, whole and not live.routing.closed
        rows += [one for one in run["prices"] if unmoved or one["name"] in tight or (one["name"], one["ds"]) in cells]
    elif rows or whole:
        rows += _prices(live, times)
    if not rows:
        return []
    table = pd.DataFrame(rows).sort_values("price", ascending=False, kind="stable").drop_duplicates(["name", "ds"])
    own = table.groupby("name", sort=False).agg(
        limit=("limit", "first"), times=("ds", "size"), price=("price", "sum"), dearest=("ds", "first")
    )
    return list(own.sort_values(["price", "times"], ascending=False, kind="stable").itertuples(name=None))


def _prices(live: LiveState, times: list[str]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for one in live.problems(list(range(len(times)))) if live.objective.loss.convex else ():
        engine = Engine(one.engine.structure, replace(one.engine.solver, priced=True), one.engine.shared)
        try:
            prices = engine.solve(one.base, one.bounds, one.labels, one.steps).prices
        except FlowRecError:  # the page is no place to fail
            continue
        fixed, when = None if one.fixed is None else one.fixed[:, None], [times[step] for step in one.steps]
        rows += price_table(engine, prices, one.bounds[1], fixed, engine.limits(one.steps), when).to_dict("records")
    return rows
