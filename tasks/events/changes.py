"""What events ask of one forecast.

An event is dated in periods and lasts. A change is what is left of it for one horizon, and knows how to apply itself.
Changes are plain values, so that prepared data can carry them to the workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from flowrec.arrays import Mask
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.openings import Opening, open_paths, slots_of
from flowrec.updates import events as engine
from flowrec.updates.routing import Routing
from flowrec.updates.topology import Place


@dataclass(frozen=True)
class Context:
    """What a change may need to know besides the routing.

    Attributes:
        lasting_ids: by the name that an event gave a new path, the id that it has in the history.
        newer_series: the paths with history that later changes add. The base forecasts already hold their flow.
    """

    horizon: Horizon
    evidence: Evidence = field(default_factory=Evidence)
    lasting_ids: Mapping[str, str] = field(default_factory=dict)
    newer_series: tuple[str, ...] = ()


class Change(ABC):
    """One change to a forecast. A subclass is a frozen dataclass of values that JSON can hold."""

    # Whether the flows must be solved again after it. Otherwise its local rule leaves them coherent.
    asks_for_solve: ClassVar[bool] = False

    @property
    @abstractmethod
    def event_ids(self) -> list[str]:
        """The events that it comes from."""

    @abstractmethod
    def steps(self, context: Context) -> Mask:
        """Tells for each step of the horizon whether the change bears on it."""

    @abstractmethod
    def apply(self, routing: Routing, context: Context) -> bool:
        """Moves base forecasts and flows by its local rule, and returns whether that has any effect.

        It solves nothing. If it does not fit the routing, it raises `InputError` before it moves anything.
        """

    def engine_event(self, routing: Routing, context: Context, mode: str = "local") -> engine.Event:
        """Returns the event with which the engine applies the change and keeps the forecast within its limits."""
        move = partial(self.apply, context=context)
        return engine.LocalRule(move, start=first_step(self.steps(context)), mode=mode)

    def series_with_history(self, evidence: Evidence) -> tuple[str, ...]:
        """Returns the ids of the paths that it adds, and that the models forecast by now."""
        return ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(**record)


def first_step(steps: Mask) -> int:
    """Returns the first step that is marked, or the number of steps if none is."""
    return int(steps.argmax()) if steps.any() else len(steps)


@dataclass(frozen=True)
class BaseChange(Change):
    """One series has another base forecast for one period."""

    id: str
    series: str
    period: int
    value: float

    asks_for_solve: ClassVar[bool] = True

    @property
    def event_ids(self) -> list[str]:
        return [self.id]

    def steps(self, context: Context) -> Mask:
        return np.asarray(context.horizon.periods == self.period)

    def slot(self, routing: Routing, context: Context) -> int:
        """Finds its series, which must be open at that period."""
        series = context.lasting_ids.get(self.series.removeprefix("path:"), self.series)
        return routing.locate(engine.SetForecast(series, context.horizon.step_of(self.period), self.value))

    def engine_event(self, routing: Routing, context: Context, mode: str = "local") -> engine.SetForecast:
        step = context.horizon.step_of(self.period)
        if not context.lasting_ids:
            return engine.SetForecast(self.series, step, self.value, mode=mode)
        # The value was given for a node or edge as it was then, so the flow of newer paths over it comes on top.
        slot = self.slot(routing, context)
        newer = [
            path for path in slots_of(routing, context.newer_series) if slot in routing.topology.slots_of_path(path)[1:]
        ]
        value = self.value + routing.sheet.base[newer, step].sum()
        return engine.SetForecast(routing.topology.id(slot), step, value, mode=mode)

    def apply(self, routing: Routing, context: Context) -> bool:
        event = self.engine_event(routing, context)
        routing.sheet.put("base", routing.locate(event), event.value, event.step)
        return True


@dataclass(frozen=True)
class NewEdge(Change):
    """An edge and its paths are there from some period on."""

    opening: Opening

    @property
    def event_ids(self) -> list[str]:
        return [self.opening.id]

    def steps(self, context: Context) -> Mask:
        opening = self.opening
        left_to_models = len(self.series_with_history(context.evidence)) == len(opening.paths)
        if left_to_models and opening.capacity is None and opening.cost is None:
            return np.zeros(context.horizon.steps, dtype=bool)
        return context.horizon.periods >= opening.start

    def apply(self, routing: Routing, context: Context) -> bool:
        return open_paths(routing, self.opening, context.evidence, context.horizon.periods, context.newer_series)

    def series_with_history(self, evidence: Evidence) -> tuple[str, ...]:
        return self.opening.series_with_history(evidence)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(Opening(**record["opening"]))


@dataclass(frozen=True)
class Switch(Change):
    """A node or edge is closed at some steps, and open at the others.

    Attributes:
        ids: the closures that hold at one of the steps.
        closed: for each step, whether the place is closed.
        closed_before: the same, as the earlier changes left it.
    """

    ids: list[str]
    place: list[str]
    closed: list[bool]
    closed_before: list[bool]

    @property
    def event_ids(self) -> list[str]:
        return self.ids

    def steps(self, context: Context) -> Mask:
        return np.asarray(np.not_equal(self.closed, self.closed_before))

    def apply(self, routing: Routing, context: Context) -> bool:
        place = tuple(self.place)
        for step, closed in enumerate(self.closed):
            is_closed = place in routing.closed and routing.closed[place][step]
            if is_closed != closed:
                routing.apply(switch_event(place, closed, step))
        return True


def switch_event(place: Place, closed: bool, step: int) -> engine.Structural:
    """Returns the engine's event that closes or opens a place from this step to the horizon's end."""
    if len(place) == 1:
        on_node = engine.RemoveNode if closed else engine.RestoreNode
        return on_node(place[0], start=step)
    on_edge = engine.RemoveEdge if closed else engine.RestoreEdge
    return on_edge(place[0], place[1], start=step)


@dataclass(frozen=True)
class Solve(Change):
    """An event in `mode: exact` asks for the optimum of the network as the changes so far have left it."""

    asks_for_solve: ClassVar[bool] = True

    @property
    def event_ids(self) -> list[str]:
        return []

    def steps(self, context: Context) -> Mask:
        return np.zeros(context.horizon.steps, dtype=bool)

    def apply(self, routing: Routing, context: Context) -> bool:
        return False


def dump_changes(changes: Sequence[Change]) -> list[Any]:
    """Returns the changes as plain values that JSON can hold."""
    return [[type(change).__name__, asdict(change)] for change in changes]  # type: ignore[call-overload]


def load_changes(records: Sequence[Any]) -> list[Change]:
    classes = {subclass.__name__: subclass for subclass in Change.__subclasses__()}
    return [classes[class_name].from_record(fields) for class_name, fields in records]
