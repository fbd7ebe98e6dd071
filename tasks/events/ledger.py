"""The events in the version log, each with its dates."""

import math

from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import stored_end
from flowrec.tasks.store.versions import Version, all_versions


def ledger(versions: list[Version], end: int | None = None) -> list[Record]:
    """Every event ever applied, in order. `end` is the history's, which may have been cut back since.

    `filed` is the history's last period when the event came in, and `cutoff` that of the forecast which it changed.
    Both move back with a cut, unless the next night had the history up to them again.
    """
    dated, nights = [], [math.inf if end is None else end]
    cuts: list[tuple[int, float]] = [] if end is None else [(end, end)]
    for version in reversed(versions):
        for event in reversed(version.events):
            # Format 1 noted neither the filing nor every path that ran beside a new one.
            record = {"filed": version.cutoff, **event}
            if "filed" not in event and "paths" in event:
                record["twins"] = list(event["paths"])
            last = min((cut for cut, regained in cuts if regained < record["filed"]), default=math.inf)
            dated.append(record | {"filed": min(record["filed"], last), "cutoff": min(version.cutoff, last)})
        if (cut := version.history_end) is not None:
            cuts.append((cut, next((one for one in reversed(nights) if cut < one < math.inf), cut)))
        if version.kind == "nightly":
            nights.append(version.cutoff)
    return dated[::-1]


def read_timeline(store: Store, versions: list[Version] | None = None) -> Timeline:
    versions = all_versions(store) if versions is None else versions
    eventful = any(version.events for version in versions)
    return Timeline(ledger(versions, stored_end(store)) if eventful else ())


def timeline_of(versions: list[Version], end: int | None) -> Timeline:
    """Folds the events of these versions, given the last period of the stored history."""
    return Timeline(ledger(versions, end))


def latest_filing(versions: list[Version]) -> int | None:
    """Returns the latest period at which any event was filed, or None if there is no event."""
    return max((record["filed"] for record in ledger(versions)), default=None)
