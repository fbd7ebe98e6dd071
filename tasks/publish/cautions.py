"""Warnings that a run and an update both give about the forecast that they publish."""

from flowrec.arrays import Floats
from flowrec.errors import some
from flowrec.tasks.events.changes import Change, Override
from flowrec.tasks.reconcile.limits import Limits
from flowrec.updates.engine import LiveState


def beyond_limits(name: str, limits: Limits, values: Floats) -> list[str]:
    ids, remedy = limits.broken_by(values), f"to hold them, set `publish: {{reconciler: {limits.owner}}}`"
    return [f"{name} is published, and breaks the bounds of {limits.owner} for {some(ids)}; {remedy}"] if ids else []


def unheeded(live: LiveState, cutoff: int, overrides: dict[str, tuple[str, int, float]]) -> list[str]:
    """Each override is a series, a period and a value."""
    rows, values = live.structure.find(series for series, _, _ in overrides.values()), live.values
    ids = [
        name
        for row, (name, (_, period, value)) in zip(rows, overrides.items(), strict=True)
        if row >= 0 and abs(values[row, period - cutoff - 1]) < 1e-6 * abs(value)
    ]
    cause = "the series is switched off by a regressor, closed, or bounded at zero then"
    return [f"the override {some(ids)} has no effect: {cause}"] if ids else []


def unheeded_changes(live: LiveState, cutoff: int, changes: list[Change]) -> list[str]:
    overrides = {one.id: (one.series, one.period, one.value) for one in changes if isinstance(one, Override)}
    return unheeded(live, cutoff, overrides)
