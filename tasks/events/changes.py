"""What the timeline asks of a forecast: plain values, which a stage can carry to the workers."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Edge
from flowrec.updates.events import RemoveEdge, RemoveNode, RestoreEdge, RestoreNode, Structural


@dataclass(frozen=True)
class Override:
    id: str
    series: str
    period: int
    value: float


@dataclass(frozen=True)
class Opening:
    id: str
    source: str
    target: str
    paths: dict[str, list[str]]
    start: int
    forecast: list[float]  # the whole edge's, from the period `first` on; the last holds ever after
    first: int
    cost: float | None
    capacity: float | None
    twins: list[str]  # the paths whose route another path already took

    @property
    def edge(self) -> Edge:
        return self.source, self.target

    def flow(self, periods: Ints) -> Floats:
        return np.array(self.forecast)[np.clip(periods - self.first, 0, len(self.forecast) - 1)]


@dataclass(frozen=True)
class Switch:
    """A node or edge is closed at these steps, and open at the others."""

    ids: list[str]  # of the closures that hold at one of them
    place: list[str]
    closed: list[bool]

    def event(self, closed: bool, start: int, mode: str = "local") -> Structural:
        if len(self.place) == 1:
            return (RemoveNode if closed else RestoreNode)(self.place[0], start=start, mode=mode)
        return (RemoveEdge if closed else RestoreEdge)(self.place[0], self.place[1], start=start, mode=mode)

    def events(self, now: Mask | None, mode: str = "local") -> list[Structural]:
        """Those that lead here from the steps at which the place is closed now."""
        have, found = np.zeros(len(self.closed), bool) if now is None else now.copy(), []
        for step, closed in enumerate(self.closed):
            if have[step] != closed:
                found.append(self.event(closed, step, mode))
                have[step:] = closed
        return found


Change = Override | Opening | Switch
KINDS = {kind.__name__: kind for kind in (Override, Opening, Switch)}


def dump_changes(changes: Sequence[Change]) -> list[Any]:
    return [[type(change).__name__, asdict(change)] for change in changes]


def load_changes(records: Sequence[Any]) -> list[Change]:
    return [KINDS[kind](**fields) for kind, fields in records]
