"""Sorts delivered events into the new, the repeats, those that must wait, and the bad."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

from flowrec.errors import InputError
from flowrec.tasks.events.arrival import Arrival
from flowrec.tasks.events.event import Event
from flowrec.tasks.events.rehearsal import NewEvent, Rehearsal
from flowrec.tasks.ingest.formats.events import Line
from flowrec.tasks.store.versions import Version


@dataclass(frozen=True)
class Receipt:
    """What became of the delivered events.

    Attributes:
        version: the one that was published, if any event was new.
        repeats: the ids of the events that had been applied before.
        revoked: those of the repeats that no longer count.
        rejected: the bad lines, each with its reason.
        set_aside: the file that holds the rejected lines.
        held: the lines that failed, but may depend on a file that is still being written.
        held_files: the keys of the deliveries that stay in the inbox for that reason.
    """

    version: Version | None = None
    repeats: list[str] = field(default_factory=list)
    revoked: list[str] = field(default_factory=list)
    rejected: list[Line] = field(default_factory=list)
    set_aside: str = ""
    held: list[Line] = field(default_factory=list)
    held_files: set[str] = field(default_factory=set)


class Admitted(NamedTuple):
    """The new events in the order in which they are applied, by their arrival's position; and the receipt."""

    events: dict[int, NewEvent]
    receipt: Receipt


def admit(arrivals: list[Arrival], rehearsal: Rehearsal, refused: Mapping[int, str], patient: bool) -> Admitted:
    """Offers each event to the rehearsal.

    An event that fails is tried again after each later file, which may hold what it needs. If `patient`, it is then
    held for the next pass instead of being rejected. `refused` gives, by position, why some events fail in any case.
    """
    admission = _Admission(rehearsal, refused)
    offers = []
    for position, arrival in enumerate(arrivals):
        if arrival.line.event:
            offers.append(_Offer(position, arrival, arrival.line.event))
        else:
            admission.rejected[position] = arrival.line.problem
    for _, file in groupby(offers, key=lambda offer: offer.arrival.delivery.key):
        admission.offer_file(list(file))
    if not patient:
        admission.reject_parked()

    held_files = {offer.arrival.delivery.key for offer in admission.parked}
    rejected = [
        replace(arrivals[position].line, problem=problem)
        for position, problem in sorted(admission.rejected.items())
        if arrivals[position].delivery.key not in held_files
    ]
    receipt = Receipt(
        repeats=admission.repeats,
        revoked=sorted(rehearsal.revoked().intersection(admission.repeats)),
        rejected=rejected,
        held=[replace(offer.arrival.line, problem=offer.problem) for offer in admission.parked if offer.problem],
        held_files=held_files,
    )
    return Admitted(admission.admitted, receipt)


@dataclass(frozen=True)
class _Offer:
    position: int
    arrival: Arrival
    event: Event
    problem: str = ""  # why it failed; empty for one that only queues behind a failed one

    @property
    def queue(self) -> tuple[str, tuple[str, ...]]:
        """Within a file, the events on one subject keep their order."""
        return self.arrival.delivery.key, self.event.subject


class _Admission:
    def __init__(self, rehearsal: Rehearsal, refused: Mapping[int, str]) -> None:
        self.admitted: dict[int, NewEvent] = {}  # by position
        self.rejected: dict[int, str] = {}  # the reasons, by position
        self.repeats: list[str] = []
        self.parked: list[_Offer] = []
        self._blocked_queues: set[tuple[str, tuple[str, ...]]] = set()
        self._rehearsal = rehearsal
        self._refused = refused

    def offer_file(self, offers: list[_Offer]) -> None:
        """Offers a file's events, and then those that earlier files left parked, for as long as any gets in."""
        had_parked = bool(self.parked)
        progress = self._offer_all(offers)
        while had_parked and progress:
            progress = self._offer_all(self._take_parked())

    def reject_parked(self) -> None:
        """Rejects the events that have failed, which gives their turn to those that queued behind them."""
        for offer in self._take_parked():
            problem = offer.problem
            if not problem and not self._settle_if_known(offer):
                problem = self._try(offer)
            if problem:
                self.rejected[offer.position] = problem

    def _take_parked(self) -> list[_Offer]:
        parked = self.parked
        self.parked = []
        self._blocked_queues.clear()
        return parked

    def _offer_all(self, offers: list[_Offer]) -> bool:
        """Returns whether any was admitted."""
        count_before = len(self.admitted)
        for offer in offers:
            if self._settle_if_known(offer):
                continue
            if offer.queue in self._blocked_queues:
                self._park(offer, "")
                continue
            problem = self._try(offer)
            if problem:
                self._park(offer, problem)
        return len(self.admitted) > count_before

    def _park(self, offer: _Offer, problem: str) -> None:
        self.parked.append(replace(offer, problem=problem))
        self._blocked_queues.add(offer.queue)

    def _settle_if_known(self, offer: _Offer) -> bool:
        """Notes an event whose id is taken as a repeat, or else rejects it. Returns whether the id is taken."""
        event = offer.event
        earlier = self._rehearsal.known.get(event.id)
        if earlier is None:
            return False
        if earlier.event.content() == event.content():
            self.repeats.append(event.id)
        else:
            problem = f"the id {event.id!r} belongs to another event, applied earlier; give this one its own"
            self.rejected[offer.position] = problem
        return True

    def _try(self, offer: _Offer) -> str:
        """Admits the event, or returns why it cannot be."""
        if offer.position in self._refused:
            return self._refused[offer.position]
        try:
            self.admitted[offer.position] = self._rehearsal.file(offer.event, offer.arrival.delivery)
        except InputError as error:
            return str(error)
        return ""
