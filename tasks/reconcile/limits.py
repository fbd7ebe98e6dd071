"""The bounds that whatever is published must keep, whichever reconciler made it."""

from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.constraints import Shared
from flowrec.structure import Structure
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.routing import routed_bounds
from flowrec.updates.engine import LiveState
from flowrec.updates.routing import Routing
from flowrec.updates.sharing import Sharing
from flowrec.updates.spanning import idle_rows, in_force


@dataclass(frozen=True)
class Limits:
    owner: str  # the reconciler that states them
    structure: Structure
    lower: Floats
    upper: Floats
    shared: Shared
    whole: bool

    def broken_by(self, values: Floats) -> list[str]:
        slack = 1e-9 * np.abs(values).max() + 1e-7 * np.abs(values)
        broken = (values < self.lower - slack) | (values > self.upper + slack)
        broken |= (
            self.whole & (values != values.round()) & (np.arange(len(values)) >= self.structure.n_aggregates)[:, None]
        )
        found = [self.structure.ids[row] for row in np.flatnonzero(broken.any(axis=1))]
        if self.shared:
            steps = self.shared.broken(self.shared.matrix(self.structure.find, len(values)), values)[0]
            found += [self.shared.names[row] for row in np.flatnonzero(steps.any(axis=1))]
        return found


def limits_of(prepared: PreparedData) -> Limits | None:
    """Those of `update.reconciler`, or else of the first FlowRec entry, on the routed structure."""
    if not (owner := prepared.run.config.bounds_owner):
        return None
    live = routed_bounds(prepared, owner)
    sheet, slots = live.routing.sheet, live.view()[1]
    return limits_on(live, owner, sheet.lower[slots], sheet.upper[slots], live.routing.sharing)


def limits_on(live: LiveState, owner: str, lower: Floats, upper: Floats, sharing: Sharing) -> Limits:
    idle, structure = idle_series(live), live.structure
    shared = in_force(sharing.shared, structure, idle)
    return Limits(
        owner, structure, np.where(idle, -np.inf, lower), np.where(idle, np.inf, upper), shared, sharing.whole
    )


def idle_series(live: LiveState) -> Mask:
    return idle_rows(live.routing, *live.view())


def within_limits(prepared: PreparedData, name: str, live: LiveState, routed: bool) -> LiveState:
    """A pair that was chosen because it keeps the bounds must keep them in its intervals and updates too."""
    config = prepared.run.config
    if config.bounds_owner and name not in (config.publish.reconciler, config.bounds_owner):
        _tighten(live.routing, routed_bounds(prepared, config.bounds_owner, routed).routing)
        live = LiveState(live.routing, live.objective, live.drift)  # its solvers knew the looser constraints
        if routed and prepared.changes and config.temporal:  # it was chosen before it was reconciled across time
            live.solve(list(range(config.horizon)))
            live.routing.sheet.begin()
    return live


def _tighten(routing: Routing, other: Routing) -> None:
    """Adds the bounds of another routing of the same series."""
    np.maximum(routing.sheet.lower, other.sheet.lower, out=routing.sheet.lower)
    np.minimum(routing.sheet.upper, other.sheet.upper, out=routing.sheet.upper)
    whole = routing.sharing.whole or other.sharing.whole
    routing.sharing = Sharing(routing.sharing.shared + other.sharing.shared, whole)
    routing.ceilings = {slot: np.minimum(upper, other.ceilings[slot]) for slot, upper in routing.ceilings.items()}
    ours, theirs, named = routing.newcomers, other.newcomers, {}
    for name in {*ours.named, *theirs.named}:
        mine, yours = (one.named.get(name, (one.lower, one.upper, None)) for one in (ours, theirs))
        named[name] = np.maximum(mine[0], yours[0]), np.minimum(mine[1], yours[1]), mine[2]
    lower, upper = max(ours.lower, theirs.lower), min(ours.upper, theirs.upper)
    routing.newcomers = replace(ours, lower=lower, upper=upper, named=named)
