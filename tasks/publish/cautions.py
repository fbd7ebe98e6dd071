"""Warnings about the forecast that a run or an update publishes."""

from collections import defaultdict
from collections.abc import Sequence

from flowrec.arrays import Floats
from flowrec.errors import quote_some
from flowrec.tasks.events.changes import BaseChange, Change
from flowrec.tasks.events.event import Event, revoked_ids
from flowrec.tasks.events.rehearsal import NewEvent
from flowrec.tasks.reconcile.limits import Limits
from flowrec.updates.engine import LiveState

NEGLIGIBLE = 1e-6  # of the value that was asked for; a forecast below that has not heeded it


def beyond_limits(name: str, limits: Limits, values: Floats) -> list[str]:
    """Warns if the published reconciler's values, `(series, steps)`, break another reconciler's limits."""
    broken = limits.broken_by(values)
    if not broken:
        return []
    remedy = f"to hold them, set `publish: {{reconciler: {limits.owner}}}`"
    return [f"{name} is published, and breaks the bounds of {limits.owner} for {quote_some(broken)}; {remedy}"]


def ignored_keys(events: Sequence[Event]) -> list[str]:
    """Warns of the keys that these delivered events were given, and that their types have no use for."""
    ids_by_key_and_reason = defaultdict(list)
    for event in events:
        for key, reason in event.ignored_keys.items():
            if key in event.model_fields_set:
                ids_by_key_and_reason[key, reason].append(event.id)
    return [
        f"`{key}` is ignored in the event {quote_some(ids)}: {reason}"
        for (key, reason), ids in ids_by_key_and_reason.items()
    ]


def unheeded_changes(live: LiveState, cutoff: int, changes: Sequence[Change]) -> list[str]:
    """Warns of the changes to a base forecast whose series has come out as zero all the same."""
    base_changes = [change for change in changes if isinstance(change, BaseChange)]
    if not base_changes:
        return []
    rows = live.structure.find(change.series for change in base_changes)
    values = live.values
    unheeded = [
        change.id
        for row, change in zip(rows, base_changes, strict=True)
        if row >= 0 and abs(values[row, change.period - cutoff - 1]) < NEGLIGIBLE * abs(change.value)
    ]
    cause = "the series is switched off by a regressor, closed, or bounded at zero then"
    return [f"the override {quote_some(unheeded)} has no effect: {cause}"] if unheeded else []


def unheeded_events(live: LiveState, cutoff: int, new_events: Sequence[NewEvent]) -> list[str]:
    """Warns likewise for an update, of the last new event on each subject."""
    revoked = revoked_ids([new.filed for new in new_events])
    counting = (new for new in new_events if new.changes and new.filed.id not in revoked)
    last_by_subject = {new.filed.event.subject: new for new in counting}
    return unheeded_changes(live, cutoff, [change for new in last_by_subject.values() for change in new.changes])
