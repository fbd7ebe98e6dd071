"""What every event has and can be asked, and what the store notes when it files one.

The rest of the pipeline knows an event only by the methods of `Event`. The types are in `event_types.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import BaseModel, ConfigDict

from flowrec.tasks.events.changes import Change
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.openings import Opening
from flowrec.tasks.events.recent_flows import RecentFlows
from flowrec.tasks.events.schedule import Schedule
from flowrec.tasks.ingest.formats.event_schema import FirstPeriod, Mode, Name, Record, Text
from flowrec.updates.routing import Routing
from flowrec.updates.topology import Place

REMARKS = ("note", "author")  # keys for people, which have no bearing on what an event does


@dataclass(frozen=True)
class Filing:
    """What the store notes about an event when it applies it.

    Attributes:
        filed: the history's last period when the event came in. Runs as of that period or later see the event.
        cutoff: that of the forecast which the event changed.
        arrived: when its file arrived, in seconds since 1970.
        superseded: whether its file was slow, and a later event on the same subject got in first. It then does nothing.
        created: the nodes of each path that the event made, detours included, by the path's name.
        twins: those of the event's new paths whose route another path already took. None if it adds no path.
    """

    filed: int
    cutoff: int
    arrived: float = 0.0
    superseded: bool = False
    created: Mapping[str, Sequence[str]] = field(default_factory=dict)
    twins: Sequence[str] | None = None


class Event(BaseModel):
    """An event as its author wrote it, with its times as periods. Each field is a key of its JSON object.

    A type of event overrides the methods that concern it. By default an event does nothing.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    id: Name
    type: str
    mode: Mode = "local"
    effective: FirstPeriod = None
    note: Text | None = None
    author: Text | None = None

    # The common keys that this type has no use for, each with the reason. Giving one draws a warning.
    ignored_keys: ClassVar[Mapping[str, str]] = {}
    # The common keys that this type refuses, each with the whole message.
    refused_keys: ClassVar[Mapping[str, str]] = {}
    # Whether it may change which series exist or are open, and so which later events can be applied.
    shapes_network: ClassVar[bool] = False
    # Whether a later event on the same subject replaces it.
    replaceable: ClassVar[bool] = False

    # What it is about

    @property
    def subject(self) -> tuple[str, ...]:
        """What it is about. Two events on the same subject keep their order."""
        return self.type, self.id

    @property
    def subject_date(self) -> int | None:
        """The period by which it is ordered among the events on its subject, if it has one."""
        return None

    @property
    def revokes(self) -> str | None:
        """The id of the event that it undoes, if any."""
        return None

    @property
    def closes(self) -> Place | None:
        """The node or edge that it closes, if any."""
        return None

    def start(self, filing: Filing) -> int:
        """Returns the first period that it affects, which by default is the first of the forecast that it changed."""
        return filing.cutoff + 1 if self.effective is None else self.effective

    # What it does to a forecast

    def check(self, filing: Filing, horizon: Horizon, routing: Routing, schedule: Schedule) -> None:
        """Raises `InputError` if it cannot be filed against the standing forecast. It changes nothing."""

    def change(self, filing: Filing, horizon: Horizon) -> Change | None:
        """Returns what it asks of a forecast over this horizon, besides what it writes into the schedule."""
        return None

    def write_into(self, schedule: Schedule, filing: Filing) -> None:
        """Closes or restores places. A forecast follows the net effect of the schedule."""

    def bears_on(self, filing: Filing, horizon: Horizon, schedule: Schedule) -> bool:
        """Tells whether its `mode` counts for this horizon, given the schedule that all events lead to."""
        return self.change(filing, horizon) is not None

    def has_expired(self, cutoff: int) -> bool:
        """Tells whether it means nothing any more to a run as of this cutoff."""
        return False

    # What it means for the history

    def opening(self, filing: Filing) -> Opening | None:
        """Returns the edge and paths that it adds, which the history may come to show."""
        return None

    def twins(self, routing: Routing) -> list[str] | None:
        """Lists those of its new paths whose route is taken in this routing. None if it adds no path."""
        return None

    def reaches_history(self, filing: Filing, recent: RecentFlows) -> bool:
        """Tells whether a run would read the history differently for it, so that its full effect needs a refit."""
        return False

    # Its stored form

    def to_record(self) -> Record:
        return {key: value for key, value in vars(self).items() if value is not None}

    def content(self) -> Record:
        """Returns its keys without the remarks. An event with the same content is a repeat of it."""
        return {key: value for key, value in self.to_record().items() if key not in REMARKS}


@dataclass(frozen=True)
class FiledEvent:
    """An event that has been applied, with what the store noted then."""

    event: Event
    filing: Filing

    @property
    def id(self) -> str:
        return self.event.id

    def to_record(self) -> Record:
        """Returns the form in which a version stores it. The cutoff is left out, since it is the version's."""
        filing = self.filing
        record = self.event.to_record() | {"filed": filing.filed, "arrived": filing.arrived}
        if filing.twins is not None:
            record["twins"] = filing.twins
        if filing.superseded:
            record["superseded"] = True
        if filing.created:
            record["created"] = filing.created
        return record


def revoked_ids(events: Sequence[FiledEvent]) -> set[str]:
    """Returns the ids of the events that count as never filed. A revoke that is itself revoked does nothing."""
    revoked: set[str] = set()
    for filed in reversed(events):
        target = filed.event.revokes
        if target is not None and filed.id not in revoked:
            revoked.add(target)
    return revoked
