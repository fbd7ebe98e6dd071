"""Files new events one by one, each checked against the network that the earlier ones have left."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from flowrec.errors import InputError, did_you_mean
from flowrec.tasks.events.change_list import ChangeList
from flowrec.tasks.events.changes import Change, Context
from flowrec.tasks.events.event import Event, FiledEvent, Filing, revoked_ids
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.inbox import Delivery
from flowrec.tasks.events.timeline import Timeline
from flowrec.updates.routing import Routing


@dataclass(frozen=True)
class NewEvent:
    """An event that has passed its checks, and what it asks of the forecast as the earlier events leave it."""

    filed: FiledEvent
    changes: list[Change]


class Rehearsal:
    """Follows events on a scratch routing, by the local rules alone. That is enough to tell which can be applied.

    Args:
        horizon: the standing forecast's.
        history_end: the last period of the stored history.
        ledger: every event that was filed before.
        routing: the network under those events. The rehearsal takes it over.
        reroute: makes such a routing for other events, as a revoke needs. It raises `InputError` if it cannot.
    """

    def __init__(
        self,
        horizon: Horizon,
        history_end: int,
        ledger: Sequence[FiledEvent],
        routing: Routing,
        reroute: Callable[[Timeline], Routing],
    ) -> None:
        self.known = {filed.id: filed for filed in ledger}
        self._horizon = horizon
        self._history_end = history_end
        self._reroute = reroute
        self._revokes = [filed for filed in ledger if filed.event.revokes]
        self._by_subject: dict[tuple[str, ...], list[FiledEvent]] = defaultdict(list)
        for filed in ledger:
            self._by_subject[filed.event.subject].append(filed)
        self._routing = routing
        self._changes = ChangeList(horizon, Timeline(ledger).schedule, routing.closed)
        self._outdated = False  # whether a revoke has changed the network since the routing was made

    def file(self, event: Event, delivery: Delivery) -> NewEvent:
        """Files an event whose id is new, or raises `InputError` with the reason why it cannot be applied."""
        filing = Filing(self._history_end, self._horizon.cutoff, delivery.arrived)
        if event.revokes is not None:
            new = self._revoke(event, event.revokes, filing)
        elif delivery.slow and self._is_superseded(event, filing):
            new = NewEvent(FiledEvent(event, replace(filing, superseded=True)), [])
        else:
            new = self._apply(event, filing)
        self.known[event.id] = new.filed
        self._by_subject[event.subject].append(new.filed)
        return new

    def revoked(self) -> set[str]:
        return revoked_ids(self._revokes)

    def _revoke(self, event: Event, target: str, filing: Filing) -> NewEvent:
        if target not in self.known:
            raise InputError(f"there is no event {target!r} to revoke{did_you_mean(target, self.known)}")
        if target in self.revoked():
            raise InputError(f"the event {target!r} is revoked already")
        # It counts for every run of the forecast that it changes, even if the history has gone on since.
        filed = FiledEvent(event, replace(filing, filed=min(filing.filed, filing.cutoff)))
        self._revokes.append(filed)
        self._outdated |= self.known[target].event.shapes_network
        return NewEvent(filed, [])

    def _is_superseded(self, event: Event, filing: Filing) -> bool:
        """Tells whether an event that arrived later would have replaced this one, had its file been quick."""
        if not event.replaceable:
            return False
        later = (filed for filed in self._by_subject[event.subject] if filed.filing.arrived > filing.arrived)
        return any(_date_of(filed.event) <= _date_of(event) for filed in later)

    def _apply(self, event: Event, filing: Filing) -> NewEvent:
        if self._outdated:
            self._start_over()
        routing = self._routing
        event.check(filing, self._horizon, routing, self._changes.schedule)
        filing = replace(filing, twins=event.twins(routing))
        self._changes.add(FiledEvent(event, filing))
        changes = self._changes.take()

        first_new_slot = routing.sheet.size
        for change in changes:
            change.apply(routing, Context(self._horizon))
            routing.sheet.begin()
        # Later history may name the paths that the event created.
        topology = routing.topology
        new_paths = [slot for slot in range(first_new_slot, routing.sheet.size) if slot in topology.added_routes]
        created = {topology.id(slot).removeprefix("path:"): topology.added_routes[slot] for slot in new_paths}
        return NewEvent(FiledEvent(event, replace(filing, created=created)), changes)

    def _start_over(self) -> None:
        timeline = Timeline(self.known.values())
        self._routing = self._reroute(timeline)
        self._changes = ChangeList(self._horizon, timeline.schedule, self._routing.closed)
        self._outdated = False


def _date_of(event: Event) -> float:
    """An event without a date holds at once, and so comes before any that has one."""
    return -math.inf if event.subject_date is None else event.subject_date
