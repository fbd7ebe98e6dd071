"""Turns events, in the order of their filing, into the changes that they ask of one forecast."""

from collections.abc import Mapping

from flowrec.arrays import Mask
from flowrec.tasks.events.changes import BaseChange, Change, Solve, Switch
from flowrec.tasks.events.event import FiledEvent
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.schedule import Schedule
from flowrec.updates.topology import Place


class ChangeList:
    """Collects the changes over one horizon.

    A changed forecast or a new edge means what it did on the network of its day. So the closures before it are listed
    before it. Between two such changes only the net effect of the closures and restores counts.

    It goes on from `schedule`, into which it writes, and from a forecast in which the places `closed` are closed.
    """

    def __init__(self, horizon: Horizon, schedule: Schedule, closed: Mapping[Place, Mask]) -> None:
        self.horizon = horizon
        self.schedule = schedule
        self._closed: dict[Place, list[bool]] = {place: steps.tolist() for place, steps in closed.items()}
        self._changes: list[Change] = []
        self._network_changed = False  # since the last solve
        schedule.take_touched()

    def add(self, filed: FiledEvent) -> None:
        change = filed.event.change(filed.filing, self.horizon)
        if change is not None:
            self._list_switches()
            self._append(change)
        filed.event.write_into(self.schedule, filed.filing)

    def ask_for_solve(self) -> None:
        """Asks for the optimum of the network as it is now, unless the forecast is that already."""
        self._list_switches()
        if self._network_changed:
            self._changes.append(Solve())
            self._network_changed = False

    def take(self) -> list[Change]:
        """Returns the changes that have been collected since the last call."""
        self._list_switches()
        changes = self._changes
        self._changes = []
        return changes

    def _append(self, change: Change) -> None:
        self._changes.append(change)
        if not isinstance(change, BaseChange):
            self._network_changed = True

    def _list_switches(self) -> None:
        horizon = self.horizon
        for place in self.schedule.take_touched():
            closed = self.schedule.closed(place, horizon.first_period, horizon.steps).tolist()
            closed_before = self._closed.get(place, [False] * horizon.steps)
            if closed != closed_before:
                self._append(Switch(self.schedule.ids_within(place, horizon), list(place), closed, closed_before))
                self._closed[place] = closed
