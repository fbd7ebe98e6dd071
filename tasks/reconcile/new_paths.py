"""Paths that an `add_edge` event opened, in the runs that follow it.

Such a path has its share of the event's forecast until it has history, then a naive forecast of that history while it
is young, and at last its own model.
"""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.network import edge_id, path_id, route_name
from flowrec.readers.events import Record
from flowrec.updates.events import AddEdge
from flowrec.updates.routing import Routing
from tasks.history.stage import Stage


def clear_young(stage: Stage, routing: Routing, events: list[Record]) -> None:
    """Takes young paths out of the base forecasts, for `reopen` to add again.

    The models of their nodes and edges have learnt an unknown part of their flow, so the sums of the other paths
    replace those forecasts, plus whatever a measured aggregate has lately had beyond its parts.
    """
    sheet, topology, touched = routing.sheet, routing.topology, set()
    for record in (record for record in events if record["type"] == "add_edge"):
        for row in _rows(stage, record).values():
            if row >= 0 and 0 < len(_since_opening(stage, row, record)) < _grown(stage):
                routing.shift(topology.rows(row), -sheet.base[row], -sheet.values[row])
                touched.update(topology.rows(row)[1:].tolist())
    if not touched:
        return
    recent = np.nan_to_num(stage.history[:, -stage.run.config.season :]).mean(axis=1)
    for slot in touched:
        paths = topology.users(slot)
        sheet.base[slot] = sheet.base[paths].sum(axis=0) + recent[slot] - recent[paths].sum()


def reopen(stage: Stage, routing: Routing, event: AddEdge, record: Record) -> None:
    sheet, rows, forecast = routing.sheet, _rows(stage, record), np.atleast_1d(event.forecast)
    forecast = forecast[np.minimum(np.arange(sheet.horizon) + stage.cutoff - record["cutoff"], len(forecast) - 1)]
    if max(rows.values()) < 0:
        routing.apply(replace(event, forecast=forecast.tolist()))
        return
    steps, edge, flows = np.arange(sheet.horizon) >= event.start, (event.source, event.target), {}
    share = forecast * steps / len(rows)
    for name, row in rows.items():
        if row < 0:
            slot = routing.create(name.removeprefix("path:"), tuple(event.paths[name]))
            sheet.shut[slot], flows[slot] = ~steps, share
        elif len(seen := _since_opening(stage, row, record)) < _grown(stage):
            flows[row] = _naive(stage, seen) if len(seen) else share
    routing.topology.add_edge(edge, event.cost)
    if event.capacity is not None and (own := routing.topology.slot(edge_id(edge))) is not None:
        sheet.upper[own, steps] = event.capacity
    for path, flow in flows.items():
        routing.place([path], flow[None], flow[None])


def _rows(stage: Stage, record: Record) -> dict[str, int]:
    """The row of each of the event's paths; -1 until the structure has it."""
    rows = {}
    for name, route in record["paths"].items():
        # With `columns`, history names a path by its nodes.
        renamed = stage.run.config.network.columns and name not in record.get("twins", ())
        labels = [path_id(name.removeprefix("path:")), *([path_id(route_name(route))] if renamed else [])]
        rows[name] = int(stage.structure.find(labels).max())
    return rows


def _grown(stage: Stage) -> int:
    """The values that a path needs before models are trusted with it."""
    return min(stage.run.config.enough_periods, stage.history.shape[1])


def _since_opening(stage: Stage, row: int, record: Record) -> Floats:
    """From its first value that is known, with later gaps filled."""
    age = stage.cutoff - max(record.get("effective", -np.inf), record["cutoff"] + 1) + 1
    if age <= 0 or stage.silent[row]:
        return np.zeros(0)
    values = stage.history[row, -age:]
    return values[np.maximum.accumulate(~np.isnan(values) & ~stage.filled[row, -age:])]


def _naive(stage: Stage, seen: Floats) -> Floats:
    """The last season again, or the mean where there is none."""
    season = stage.run.config.season
    return np.resize(seen[-season:] if 1 < season <= len(seen) else seen.mean(), stage.run.config.horizon)
