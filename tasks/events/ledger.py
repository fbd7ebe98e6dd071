"""Reads the events in the version log, each with its dates."""

import math
from typing import NamedTuple

from flowrec.tasks.events.event import FiledEvent, Filing
from flowrec.tasks.events.event_types import stored_event
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import last_stored_period
from flowrec.tasks.store.versions import Version, all_versions


class _Cut(NamedTuple):
    """A time when the history was cut back."""

    end: int  # its last period after the cut
    regained: float  # its last period on the next night that had more; `end` if none had


def ledger(versions: list[Version], end: int | None = None) -> list[FiledEvent]:
    """Lists every event that these versions applied, in order. `end` is the last period of the stored history.

    The history may have been cut back since an event was filed. The event's dates then move back to the cut, unless
    the next night had the history up to them again.
    """
    events = []
    later_cuts = [] if end is None else [_Cut(end, end)]
    later_nights = [] if end is None else [end]  # their cutoffs, the nearest last
    for version in reversed(versions):
        for record in reversed(version.events):
            events.append(FiledEvent(stored_event(record), _filing(record, version, later_cuts)))
        if version.history_end is not None:
            longer_nights = (night for night in reversed(later_nights) if night > version.history_end)
            later_cuts.append(_Cut(version.history_end, next(longer_nights, version.history_end)))
        if version.kind == "nightly":
            later_nights.append(version.cutoff)
    return events[::-1]


def _filing(record: Record, version: Version, later_cuts: list[_Cut]) -> Filing:
    if "filed" in record:
        filed = record["filed"]
        twins = record.get("twins")
    else:  # format 1 noted neither the filing nor every path that ran beside a new one
        filed = version.cutoff
        twins = list(record["paths"]) if "paths" in record else None
    latest = min((cut.end for cut in later_cuts if cut.regained < filed), default=math.inf)
    return Filing(
        filed=int(min(filed, latest)),
        cutoff=int(min(version.cutoff, latest)),
        arrived=record.get("arrived", 0.0),
        superseded=record.get("superseded", False),
        created=record.get("created", {}),
        twins=twins,
    )


def timeline_of(versions: list[Version], end: int | None) -> Timeline:
    """Folds the events of these versions, given the last period of the stored history."""
    return Timeline(ledger(versions, end))


def read_timeline(store: Store, versions: list[Version] | None = None) -> Timeline:
    """Folds the events of the store's versions, or of those that are given."""
    if versions is None:
        versions = all_versions(store)
    if not any(version.events for version in versions):
        return Timeline()
    return timeline_of(versions, last_stored_period(store))


def latest_filing(versions: list[Version]) -> int | None:
    """Returns the latest period at which any event was filed, or None if there is no event."""
    return max((filed.filing.filed for filed in ledger(versions)), default=None)
