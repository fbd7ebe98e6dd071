"""A new edge in a forecast: each of its paths has the event's forecast or its own model's, never both."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError
from flowrec.network import Edge, Network, edge_id, path_id
from flowrec.tasks.events.evidence import Evidence
from flowrec.updates.routing import Routing


@dataclass(frozen=True)
class Opening:
    """An edge that an event adds, with the new paths that use it.

    Attributes:
        id: the event's.
        paths: each new path's nodes, by its name.
        start: the period at which the paths open.
        forecast: the whole edge's flow, from the period `forecast_start` on. The last number holds ever after.
        twins: the names of the paths whose route another path already took.
    """

    id: str
    source: str
    target: str
    paths: dict[str, list[str]]
    start: int
    forecast: list[float]
    forecast_start: int
    cost: float | None
    capacity: float | None
    twins: list[str]

    @property
    def edge(self) -> Edge:
        return self.source, self.target

    def flow(self, periods: Ints) -> Floats:
        """Returns the event's forecast of the edge at these periods."""
        positions = np.clip(periods - self.forecast_start, 0, len(self.forecast) - 1)
        return np.array(self.forecast)[positions]

    def series_with_history(self, evidence: Evidence) -> tuple[str, ...]:
        """Returns the ids of those of its paths that the models forecast."""
        series_ids = dict.fromkeys(evidence.paths.get(self.id, {}).values())
        return tuple(series for series in series_ids if series not in evidence.silent)


def slots_of(routing: Routing, series_ids: Iterable[str]) -> list[int]:
    """Returns the slots of those of these series that exist."""
    slots = map(routing.topology.slot, series_ids)
    return [slot for slot in slots if slot is not None]


def open_paths(
    routing: Routing, opening: Opening, evidence: Evidence, periods: Ints, newer_series: Iterable[str]
) -> bool:
    """Adds the edge and its paths, and returns whether the event still has any effect on the forecast.

    `newer_series` are the paths with history that later events add. The event's forecast is of the edge as it was,
    so their flow comes on top.
    """
    if not isinstance(routing.topology.initial, Network):
        raise InputError("only a network has edges to add; this is a hierarchy")
    open_steps = periods >= opening.start
    with_history = slots_of(routing, opening.series_with_history(evidence))
    routing.topology.add_edge(opening.edge, opening.cost)
    paths = _find_or_create_paths(routing, opening, evidence, open_steps)
    without_history = [path for path in paths if path not in with_history]

    routing.set_capacity(opening.edge, opening.capacity, open_steps)
    if with_history and opening.capacity is not None:
        _strand_excess(routing, opening.edge, with_history)

    newer = slots_of(routing, newer_series)
    if not with_history:
        routing.fill_edge(opening.edge, opening.flow(periods), open_steps, newer)
    elif without_history:
        older = np.setdiff1d(routing.topology.paths_on(opening.edge), [*with_history, *without_history, *newer])
        new_flow = np.maximum(opening.flow(periods) - routing.sheet.values[older].sum(axis=0), 0)
        share = new_flow * open_steps / len(opening.paths)
        shares = np.tile(share, (len(without_history), 1))
        routing.add_to_paths(without_history, shares, shares)

    if routing.closed:  # the new paths may be closed, and the edge may shorten a detour
        routing.reroute(opening.edge, [*without_history, *routing.displaced], open_steps)
    return bool(without_history) or opening.capacity is not None


def _find_or_create_paths(routing: Routing, opening: Opening, evidence: Evidence, open_steps: Mask) -> list[int]:
    """Returns the slot of each of the opening's paths."""
    series_by_name = evidence.paths.get(opening.id, {})
    slots = []
    for name, nodes in opening.paths.items():
        slot = routing.topology.slot(series_by_name.get(name, path_id(name)))
        if slot is None or slot in routing.detours:
            free_name = name if slot is None else f"{name}+"
            slot = routing.create_path(free_name, tuple(nodes))
            routing.sheet.inactive[slot] = ~open_steps
        slots.append(slot)
    return slots


def _strand_excess(routing: Routing, edge: Edge, paths: list[int]) -> None:
    """Lifts these paths' flow wherever the edge is over its capacity, and sets down again what has room."""
    sheet = routing.sheet
    edge_slot = routing.topology.slot(edge_id(edge))
    overfull = sheet.values[edge_slot] > sheet.upper[edge_slot]
    bases = sheet.base[paths] * overfull
    flows = sheet.values[paths] * overfull
    for path, base, flow in zip(paths, bases, flows, strict=True):
        routing.shift(routing.topology.slots_of_path(path), -base, -flow)
    routing.add_to_paths(paths, bases, flows)
