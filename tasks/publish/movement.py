"""Measures how far an update has moved a forecast, where the engine has not done so itself."""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from flowrec.arrays import Floats
from flowrec.updates.engine import MAX_MOVED_LISTED, LiveState, Update

ROUNDING = 1e-9  # of the largest flow; a smaller move is not listed


@dataclass(frozen=True)
class Flows:
    """A copy of one state's flows.

    Attributes:
        values: `(slots, steps)`. The first slots are the series of the run's structure.
        added: the slot of each series that events have added, by its id.
    """

    values: Floats
    added: dict[str, int]

    @classmethod
    def of(cls, live: LiveState) -> Self:
        sheet = live.routing.sheet
        return cls(sheet.values[: sheet.size].copy(), dict(live.routing.topology.added))

    def update_to(self, live: LiveState, action: str, started: float) -> Update:
        """Describes the way from these flows to those of another state of the same run.

        `started` is when the work began, by `time.perf_counter`. The change is measured, and so is its own bound.
        """
        topology = live.routing.topology
        values = live.routing.sheet.values[: live.routing.sheet.size]
        gone = [series for series in self.added if series not in topology.added]
        moves = np.vstack([values, -self.values[[self.added[series] for series in gone]]])
        run_size = len(topology.initial)
        moves[:run_size] -= self.values[:run_size]
        for series in self.added.keys() & topology.added.keys():
            moves[topology.added[series]] -= self.values[self.added[series]]

        sizes = np.abs(moves).max(axis=1)
        least_listed = ROUNDING * np.abs(values).max()
        largest_moves = {}
        for row in np.argsort(-sizes, kind="stable")[:MAX_MOVED_LISTED].tolist():
            if sizes[row] > least_listed:
                series = topology.id(row) if row < len(values) else gone[row - len(values)]
                largest_moves[series] = float(moves[row, np.abs(moves[row]).argmax()])
        change = float(np.linalg.norm(moves))
        return Update(action, largest_moves, change, change, live.stranded, time.perf_counter() - started)
