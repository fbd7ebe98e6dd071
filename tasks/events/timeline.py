"""The events that count, and what they say of the network at each time.

The history and the forecasts of runs, backfills and updates all ask here.
"""

from collections.abc import Callable, Iterable, Sequence

from flowrec.arrays import Mask
from flowrec.network import Route
from flowrec.tasks.events.change_list import ChangeList
from flowrec.tasks.events.changes import Change
from flowrec.tasks.events.event import FiledEvent, revoked_ids
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.openings import Opening
from flowrec.tasks.events.schedule import Schedule
from flowrec.tasks.store.files import digest
from flowrec.updates.topology import Place


class Timeline:
    """Filed events, folded in their order.

    Attributes:
        events: those that count. Revokes, revoked and superseded events are left out, and so are most closures that
            were called off before they began.
        schedule: when each place is closed.
        openings: the edges and paths that the events add.
        created: the route of every path that an event ever made, by its name.
        ever_closed: every place that an event ever closed.

    The last two are the timeline's *names*. They include revoked events, since history may have been delivered by them.
    """

    def __init__(self, events: Iterable[FiledEvent] = ()) -> None:
        self.events: list[FiledEvent] = []
        self.schedule = Schedule()
        self.openings: list[Opening] = []
        self.created: dict[str, Route] = {}
        self.ever_closed: set[Place] = set()

        all_events = list(events)
        revoked = revoked_ids(all_events)
        self._source = all_events  # an earlier as-of has not seen the later revokes, and so starts from all
        revoked |= _orphaned_restores(all_events, revoked)
        for filed in all_events:
            self._note_names(filed)
            if _takes_effect(filed) and filed.id not in revoked:
                self._add(filed)

    def _note_names(self, filed: FiledEvent) -> None:
        self.created |= {name: tuple(nodes) for name, nodes in filed.filing.created.items()}
        if filed.filing.superseded:
            return
        opening = filed.event.opening(filed.filing)
        if opening:
            self.created |= {name: tuple(nodes) for name, nodes in opening.paths.items()}
        if filed.event.closes:
            self.ever_closed.add(filed.event.closes)

    def _add(self, filed: FiledEvent) -> None:
        opening = filed.event.opening(filed.filing)
        if opening:
            self.openings.append(opening)
        filed.event.write_into(self.schedule, filed.filing)
        if self._cancels_last_event(filed):
            self.events.pop()
        else:
            self.events.append(filed)

    def _cancels_last_event(self, filed: FiledEvent) -> bool:
        """Tells whether it calls off the closure just before it, so that no run can ever tell that either was filed."""
        if filed.id not in self.schedule.called_off or filed.event.mode == "exact":
            return False
        last = self.events[-1]
        return last.id == self.schedule.called_off[filed.id] and last.filing.filed == filed.filing.filed

    def known_at(self, cutoff: int) -> "Timeline":
        """Keeps what had been filed when the history ended at the cutoff, and has not expired."""
        return self._keep(lambda filed: filed.filing.filed <= cutoff and not filed.event.has_expired(cutoff))

    def unexpired_at(self, cutoff: int) -> "Timeline":
        """Keeps what has not expired at the cutoff, whenever it was filed."""
        return self._keep(lambda filed: not filed.event.has_expired(cutoff))

    def _keep(self, wanted: Callable[[FiledEvent], bool]) -> "Timeline":
        """All names stay, since they only let the history be read."""
        kept = Timeline(filter(wanted, self._source))
        kept.created = self.created
        kept.ever_closed = self.ever_closed
        return kept

    @property
    def key(self) -> str:
        """A digest that tells the timelines of one store apart, in which an id stands for its event."""
        return digest([(filed.id, filed.filing.filed, filed.filing.cutoff) for filed in self.events])

    @property
    def content_key(self) -> str:
        """A digest of all that the events contribute to a prepared history or a forecast, apart from the names."""
        return digest(self.key, [(filed.event.content(), filed.filing.twins) for filed in self.events])

    @property
    def names_key(self) -> str:
        """A digest of `created` and `ever_closed`."""
        return digest(self.created, sorted(self.ever_closed))

    @property
    def has_events(self) -> bool:
        return bool(self.events)

    @property
    def undone(self) -> dict[Place, frozenset[int]]:
        """The periods at which each place was closed and restored at once. Both may have been filed late."""
        return self.schedule.undone

    def ids_filed_after(self, cutoff: int) -> list[str]:
        """Lists the events that count, but that a run as of this cutoff does not see."""
        return [filed.id for filed in self.events if filed.filing.filed > cutoff]

    def closed(self, place: Place, first: int, count: int) -> Mask:
        """Tells for `count` periods from the first whether the place is closed."""
        return self.schedule.closed(place, first, count)

    def closed_at(self, period: int) -> list[list[str]]:
        """Lists the places that are closed at this period, sorted."""
        return sorted(list(place) for place in self.ever_closed if self.closed(place, period, 1)[0])

    def changes(self, cutoff: int, horizon: int) -> list[Change]:
        """Lists what the events ask of the forecast after this cutoff, in the order of their filing."""
        covered = Horizon(cutoff, horizon)
        changes = ChangeList(covered, Schedule(), {})
        for filed in self.events:
            changes.add(filed)
            if filed.event.mode == "exact" and filed.event.bears_on(filed.filing, covered, self.schedule):
                changes.ask_for_solve()
        return changes.take()


def _takes_effect(filed: FiledEvent) -> bool:
    """Tells whether an event has an effect of its own. A revoke only takes another's away."""
    return not filed.filing.superseded and filed.event.revokes is None


def _orphaned_restores(events: Sequence[FiledEvent], revoked: set[str]) -> set[str]:
    """Finds the restores all of whose closures have been revoked since. They must not call off another instead."""
    subjects = {filed.event.subject for filed in events if filed.id in revoked and filed.event.closes}
    orphans = set()
    for events_on_place in _events_on(subjects, events):
        for restore_id, closure_ids in _ended_when_filed(events_on_place).items():
            if closure_ids <= revoked:
                orphans.add(restore_id)
    return orphans


def _events_on(subjects: set[tuple[str, ...]], events: Sequence[FiledEvent]) -> Iterable[list[FiledEvent]]:
    """Lists for each subject its events and the revokes that bear on them, in their order."""
    by_subject: dict[tuple[str, ...], list[FiledEvent]] = {subject: [] for subject in subjects}
    list_by_id: dict[str, list[FiledEvent]] = {}
    for filed in events:
        target = filed.event.revokes
        related = by_subject.get(filed.event.subject) if target is None else list_by_id.get(target)
        if related is not None:
            related.append(filed)
            list_by_id[filed.id] = related
    return by_subject.values()


def _ended_when_filed(events: Sequence[FiledEvent]) -> dict[str, set[str]]:
    """Returns, by each restore's id, the closures that it ended in the schedule as it was when it was filed."""
    ended = {}
    schedule = Schedule()
    written = 0  # how many of the events the schedule has seen
    for count, filed in enumerate(events, 1):
        if filed.event.revokes is not None:
            schedule = Schedule()
            written = 0
        elif not filed.event.closes and _takes_effect(filed):
            unwritten = events[written:count]
            revoked = revoked_ids(unwritten)
            for earlier in unwritten:
                if _takes_effect(earlier) and earlier.id not in revoked:
                    earlier.event.write_into(schedule, earlier.filing)
            written = count
            if filed.id in schedule.ended_by:
                ended[filed.id] = schedule.ended_by[filed.id]
    return ended
