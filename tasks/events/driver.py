"""The one driver that applies changes to a forecast, for runs, updates, revokes and previews.

The forecast under a list of changes is defined by `replay`. It starts from a run's base forecasts, reconciled with
every route open, and goes through these stages:

1. The changes to the base forecasts are made, and their steps are reconciled again.
2. The changes to the network are made in the order of their filing, each by its local rule.

Two things ask for a solve in the second stage. One is an event in `mode: exact`. The other is a change to the base
forecast of a series that an earlier change had made or had moved flow on. Its number is meant for the changed network,
so it waits for its turn in the second stage. All that ask for a solve share one, after the last of them.

A stage that acts on the routed forecast would follow these two in `replay`, and take the changes of its own class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flowrec.arrays import Mask
from flowrec.errors import InputError, quote_some
from flowrec.tasks.events.changes import BaseChange, Change, Context, dump_changes, first_step
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.openings import slots_of
from flowrec.tasks.store.files import digest
from flowrec.updates.diversion import ObservedShares
from flowrec.updates.engine import LiveState, Update
from flowrec.updates.events import LocalRule
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import SeriesSheet


@dataclass(frozen=True)
class Routed:
    """A forecast after changes.

    Attributes:
        applied: the ids of the events that had an effect.
        notes: a sentence for each change that did not fit this forecast, and was left out.
        updates: what the engine did, for each stage that had anything to do.
    """

    live: LiveState
    applied: list[str]
    notes: list[str]
    updates: list[Update]


def replay(start: LiveState, cutoff: int, changes: Sequence[Change], evidence: Evidence) -> Routed:
    """Returns the forecast under these changes, as this module defines it. It takes over `start`."""
    moves = _prepare(start.routing, cutoff, changes, evidence)
    base_moves, network_moves = _split_into_stages(start.routing, moves)
    updates = []
    if base_moves:
        updates.append(_change_base(start, base_moves))
    if network_moves:
        updates.append(_change_network(start, network_moves))
    return _routed(start, moves, updates)


def apply_rules(start: LiveState, cutoff: int, changes: Sequence[Change], evidence: Evidence) -> Routed:
    """Applies each change's local rule in turn, and solves nothing. It takes over `start`.

    That gives the structure, bounds and base forecasts of the routed network, but flows that may break its limits.
    """
    routing = start.routing
    moves = _prepare(routing, cutoff, changes, evidence)
    for move in moves:
        move.apply(routing)
        routing.sheet.begin()  # nothing will be undone, so the journal need not grow
    return _routed(LiveState(routing, start.objective, start.drift), moves, [])


def remaining_changes(done: Sequence[Change], changes: Sequence[Change], solves_afresh: bool) -> list[Change] | None:
    """Returns what is left to replay after the replay of `done`, or None if the replay must start over.

    `solves_afresh` says that each changed step is solved from its base forecasts alone, whatever its flows were.
    """
    if list(changes[: len(done)]) != list(done):
        return None
    remaining = list(changes[len(done) :])
    if not done:
        return remaining
    if not any(change.asks_for_solve for change in remaining):
        return remaining  # local rules at the end of the second stage
    if solves_afresh and all(isinstance(change, BaseChange) for change in changes):
        return remaining  # more of the first stage, with no second
    return None


def changes_key(changes: Sequence[Change]) -> str:
    """Returns the digest by which a version says which changes its state is the replay of."""
    return digest(dump_changes(changes))


def as_start(live: LiveState) -> LiveState:
    """Takes the flows for the optimum, so that a replay solves only the steps that its changes bear on."""
    return LiveState(live.routing, live.objective, [{} for _ in live.drift])


def rebased(live: LiveState, objective: Objective) -> LiveState:
    """Takes the flows for the base forecasts, so that only later changes are solved, and under this objective."""
    live.routing.rebase()
    return LiveState(live.routing, objective, [{} for _ in live.drift])


def scratch_copy(routing: Routing) -> Routing:
    """Returns a routing with numbers of its own, on which changes can be tried."""
    copy = routing.copy()
    copy.sheet = SeriesSheet(routing.sheet.take(slice(routing.sheet.size)))
    return copy


@dataclass
class _Move:
    """A change within one replay, and what came of it."""

    change: Change
    context: Context
    had_effect: bool = False
    problem: str = ""

    @property
    def steps(self) -> Mask:
        return self.change.steps(self.context)

    def apply(self, routing: Routing) -> None:
        """Applies its local rule. A change that does not fit, such as one whose series is gone, is left out."""
        try:
            self.had_effect = self.change.apply(routing, self.context)
        except InputError as error:
            self.problem = str(error)


def _prepare(routing: Routing, cutoff: int, changes: Sequence[Change], evidence: Evidence) -> list[_Move]:
    """Tells the routing where closed flow was seen to go, and gives each change its context."""
    _note_observed_shares(routing, evidence)
    lasting_ids: dict[str, str] = {}
    for series_by_name in evidence.paths.values():
        lasting_ids |= series_by_name
    context = Context(Horizon(cutoff, routing.sheet.horizon), evidence, lasting_ids)
    moves = []
    for change in reversed(changes):
        moves.append(_Move(change, context))
        added = change.series_with_history(evidence)
        if added:
            context = replace(context, newer_series=added + context.newer_series)
    return moves[::-1]


def _note_observed_shares(routing: Routing, evidence: Evidence) -> None:
    for observed in evidence.observed:
        paths = slots_of(routing, observed.paths)
        origin, *_, destination = routing.topology.route(paths[0])
        closed_places = {tuple(place) for place in observed.places}
        # That nothing flowed while there was no route says nothing about a route that opens later.
        if np.any(observed.shares) or routing.topology.shortest_route(origin, destination, closed_places):
            shares = ObservedShares(paths, observed.closed, np.array(observed.shares))
            routing.observed_shares.setdefault((origin, destination), []).append(shares)


def _split_into_stages(routing: Routing, moves: list[_Move]) -> tuple[list[_Move], list[_Move]]:
    """Returns the moves of the first stage and those of the second. A base change that does not fit is in neither."""
    last_base_change = max((index for index, move in enumerate(moves) if _changes_base(move)), default=-1)
    leading = moves[: last_base_change + 1]
    # To see what the network's changes have moved by the time of each base change, they are tried on a copy.
    trial = routing if all(map(_changes_base, leading)) else scratch_copy(routing)
    moved_steps: dict[int, Mask] = {}  # by slot
    base_moves = []
    network_moves = []
    for move in leading:
        if not isinstance(move.change, BaseChange):
            _try_out(move, trial, moved_steps)
            network_moves.append(move)
            continue
        try:
            slot = move.change.slot(trial, move.context)
        except InputError as error:
            move.problem = str(error)
            continue
        is_new = slot >= routing.sheet.size
        has_moved = slot in moved_steps and (moved_steps[slot] & move.steps).any()
        if is_new or has_moved:
            network_moves.append(move)
        else:
            base_moves.append(move)
    return base_moves, network_moves + moves[len(leading) :]


def _changes_base(move: _Move) -> bool:
    return isinstance(move.change, BaseChange)


def _try_out(move: _Move, trial: Routing, moved_steps: dict[int, Mask]) -> None:
    """Applies a copy of the move, and marks its steps for each series whose flow it writes."""
    trial.sheet.begin()
    replace(move).apply(trial)
    steps = move.steps
    for slot in trial.sheet.slots_moved_since(0).tolist():
        moved_steps[slot] = moved_steps.get(slot, False) | steps


def _change_base(live: LiveState, moves: list[_Move]) -> Update:
    events = [move.change.engine_event(live.routing, move.context) for move in moves]
    for move in moves:
        move.had_effect = True
    return live.apply(*events)


def _change_network(live: LiveState, moves: list[_Move]) -> Update:
    """The engine checks the flows after each rule, and solves again where they break a limit."""
    last_to_ask = max((index for index, move in enumerate(moves) if move.change.asks_for_solve), default=-1)
    before_solve = moves[: last_to_ask + 1]
    rules = [LocalRule(move.apply, start=first_step(move.steps)) for move in moves[len(before_solve) :]]
    if before_solve:
        start = min(first_step(move.steps) for move in before_solve)
        rules.insert(0, LocalRule(partial(_apply_all, before_solve), start=start, mode="exact"))
    return live.apply(*rules)


def _apply_all(moves: list[_Move], routing: Routing) -> None:
    for move in moves:
        move.apply(routing)


def _routed(live: LiveState, moves: list[_Move], updates: list[Update]) -> Routed:
    applied = []
    notes = []
    for move in moves:
        if move.problem:
            notes.append(f"event {quote_some(move.change.event_ids)} does not apply to this run: {move.problem}")
        elif move.had_effect:
            applied += move.change.event_ids
    return Routed(live, list(dict.fromkeys(applied)), notes, updates)
