"""The bounds that whatever is published must keep, whichever reconciler made it."""

from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.updates.engine import LiveState
from flowrec.updates.routing import Routing
from tasks.history.stage import Stage
from tasks.reconcile.routing import routed_bounds


@dataclass(frozen=True)
class Limits:
    owner: str  # the reconciler that states them
    ids: list[str]
    lower: Floats
    upper: Floats

    def broken_by(self, values: Floats) -> list[str]:
        slack = 1e-9 * np.abs(values).max() + 1e-7 * np.abs(values)
        broken = (values < self.lower - slack) | (values > self.upper + slack)
        return [self.ids[row] for row in np.flatnonzero(broken.any(axis=1))]


def limits_of(stage: Stage) -> Limits | None:
    """Those of `update.reconciler`, or else of the first FlowRec entry, on the routed structure."""
    if not (owner := stage.run.config.bounds_owner):
        return None
    live = routed_bounds(stage, owner)
    sheet, slots, idle = live.routing.sheet, live.view()[1], idle_series(live)
    return Limits(
        owner,
        live.structure.ids,
        np.where(idle, -np.inf, sheet.lower[slots]),
        np.where(idle, np.inf, sheet.upper[slots]),
    )


def idle_series(live: LiveState) -> Mask:
    """Series × step: those that no open path uses, which are zero whatever their bounds."""
    structure, slots = live.view()
    return abs(structure.S) @ (1.0 - live.routing.sheet.shut[slots[structure.n_aggregates :]]) == 0


def tighten(routing: Routing, other: Routing) -> None:
    """Adds the bounds of another routing of the same series."""
    np.maximum(routing.sheet.lower, other.sheet.lower, out=routing.sheet.lower)
    np.minimum(routing.sheet.upper, other.sheet.upper, out=routing.sheet.upper)
    routing.ceilings = {slot: np.minimum(upper, other.ceilings[slot]) for slot, upper in routing.ceilings.items()}
    ours, theirs, named = routing.newcomers, other.newcomers, {}
    for name in {*ours.named, *theirs.named}:
        mine, yours = (one.named.get(name, (one.lower, one.upper, None)) for one in (ours, theirs))
        named[name] = np.maximum(mine[0], yours[0]), np.minimum(mine[1], yours[1]), mine[2]
    lower, upper = max(ours.lower, theirs.lower), min(ours.upper, theirs.upper)
    routing.newcomers = replace(ours, lower=lower, upper=upper, named=named)
