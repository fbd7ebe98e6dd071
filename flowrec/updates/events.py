"""The events that a live forecast follows. Steps count from 0, the first forecast step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from flowrec.errors import InputError
from flowrec.network import Edge

if TYPE_CHECKING:
    from flowrec.updates.routing import Routing

MODES = ("local", "exact")


@dataclass(frozen=True, kw_only=True)
class Event:
    """A change to a forecast.

    The mode `local` applies a rule to the paths concerned; `exact` then finds the optimum of the changed network.
    """

    mode: str = "local"

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise InputError(f"unknown mode {self.mode!r}; use 'local' or 'exact'")


@dataclass(frozen=True)
class SetForecast(Event):
    """Changes the base forecast of one series at one step."""

    series: str
    step: int
    value: float


@dataclass(frozen=True, kw_only=True)
class Structural(Event):
    """A change to the network, which holds from the step `start` to the end of the horizon."""

    start: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start < 0:
            raise InputError(f"`start` must be a step, zero or more, not {self.start}")


@dataclass(frozen=True)
class AddEdge(Structural):
    """Adds an edge, and new paths that use it.

    Args:
        paths: the name of each new path, and the nodes that it visits.
        forecast: the flow of the whole edge, with any paths that it already had: one number, or one for each step.
        cost: what the edge adds to a route's length.
        capacity: an upper bound on the edge's flow.
    """

    source: str
    target: str
    paths: Mapping[str, Sequence[str]]
    forecast: float | Sequence[float]
    cost: float | None = field(default=None, kw_only=True)
    capacity: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class LocalRule(Structural):
    """A rule of the caller's own that moves flow. The engine checks its result as it does a built-in rule's."""

    move: Callable[["Routing"], object]


@dataclass(frozen=True)
class _OnEdge(Structural):
    source: str
    target: str

    @property
    def place(self) -> Edge:
        return self.source, self.target


@dataclass(frozen=True)
class _OnNode(Structural):
    node: str

    @property
    def place(self) -> tuple[str]:
        return (self.node,)


class RemoveEdge(_OnEdge):
    """Closes an edge; its flow takes the shortest route left."""


class RemoveNode(_OnNode):
    """Closes a node; flow through it takes the shortest route left."""


class RestoreEdge(_OnEdge):
    """Opens a closed edge; its flow returns."""


class RestoreNode(_OnNode):
    """Opens a closed node; its flow returns."""
