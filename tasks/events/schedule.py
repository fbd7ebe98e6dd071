"""When each node and edge is closed, as closures and restores have set it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Mask
from flowrec.tasks.events.horizon import Horizon
from flowrec.updates.topology import Place


@dataclass(frozen=True)
class Closure:
    """The periods for which one event closes a place."""

    id: str
    start: int
    end: float = math.inf  # the first period at which the place is open again


class Schedule:
    """The closures of every place, built up in the order in which the events were filed.

    Attributes:
        undone: by place, the periods at which it was closed and restored at once. That closes nothing, but both
            events may have been filed late, for a closure that the history shows just before.
        ended_by: by a restore's id, the ids of the closures that it ended or called off.
        called_off: by a restore's id, the one closure that it called off, if the two leave no trace at all.
    """

    def __init__(self) -> None:
        self.undone: dict[Place, frozenset[int]] = {}
        self.ended_by: dict[str, set[str]] = {}
        self.called_off: dict[str, str] = {}
        self._lasting: dict[Place, list[Closure]] = {}
        self._ended: dict[Place, dict[tuple[int, float], Closure]] = {}  # by start and end
        self._last_end: dict[Place, float] = {}  # spares most queries a look at the closures that have ended
        self._touched: dict[Place, None] = {}  # an ordered set

    def close(self, place: Place, event_id: str, period: int) -> None:
        """Closes the place from this period on."""
        self._lasting.setdefault(place, []).append(Closure(event_id, period))
        self._touched[place] = None

    def restore(self, place: Place, event_id: str, period: int) -> None:
        """Ends the closures that hold at this period. If none does, it calls off the next that is planned."""
        unfinished = self.unfinished(place, period)
        earliest_start = min((closure.start for closure in unfinished), default=period)
        affected = [closure for closure in unfinished if closure.start <= max(period, earliest_start)]
        self._end(place, affected, period)
        self.ended_by[event_id] = {closure.id for closure in affected}
        self._touched[place] = None

        undone = self.undone.get(place, frozenset())
        if period not in undone and any(closure.start == period for closure in affected):
            self.undone[place] = undone | {period}
        elif len(affected) == 1 and affected[0].start >= period and affected[0].end == math.inf:
            self.called_off[event_id] = affected[0].id

    def _end(self, place: Place, closures: list[Closure], period: int) -> None:
        self._lasting[place] = [closure for closure in self._lasting.get(place, ()) if closure not in closures]
        ended = self._ended.setdefault(place, {})
        for closure in closures:
            ended.pop((closure.start, closure.end), None)
            if closure.start < period:
                ended[closure.start, period] = replace(closure, end=period)
                self._last_end[place] = max(self._last_end.get(place, period), period)

    def unfinished(self, place: Place, period: int) -> list[Closure]:
        """Lists the place's closures that hold at this period or begin after it."""
        lasting = self._lasting.get(place, [])
        if period >= self._last_end.get(place, -math.inf):
            return list(lasting)
        return [closure for closure in self._ended[place].values() if closure.end > period] + lasting

    def ids_within(self, place: Place, horizon: Horizon) -> list[str]:
        """Lists the events that close the place at some step of the horizon."""
        unfinished = self.unfinished(place, horizon.first_period)
        return [closure.id for closure in unfinished if horizon.step_of(closure.start) < horizon.steps]

    def closed(self, place: Place, first: int, count: int) -> Mask:
        """Tells for `count` periods from the first whether the place is closed."""
        closed = np.zeros(count, dtype=bool)
        for closure in self.unfinished(place, first):
            start = max(closure.start - first, 0)
            stop = int(min(closure.end - first, count))
            closed[start:stop] = True
        return closed

    def take_touched(self) -> list[Place]:
        """Lists the places that were closed or restored since the last call, in the order of their first event."""
        places = list(self._touched)
        self._touched.clear()
        return places
