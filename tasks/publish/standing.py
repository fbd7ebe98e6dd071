"""Brings the standing forecast up to date with new events, by the quickest way that gives the right result.

The right result is the driver's replay of all events from the run's state. There are three ways to a result:

- *Replaying* from the run's state, which is always right.
- *Going on* from the standing state, where that is itself a replay and the new changes only extend it.
- *Following* each new event from the standing state, which need not equal the replay. It serves those who set
  `update.tolerance` or `update.reconciler`, and runs whose state from before their events cannot be had.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.changes import Change, Context
from flowrec.tasks.events.driver import as_start, changes_key, remaining_changes, replay, scratch_copy
from flowrec.tasks.events.event import FiledEvent
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.events.rehearsal import NewEvent, Rehearsal
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.publish.movement import Flows
from flowrec.tasks.publish.stored_run import CannotReplay, StoredRun
from flowrec.tasks.publish.update_state import UpdateSettings
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import last_stored_period
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState, Update
from flowrec.updates.routing import Routing

ROUTED_ANEW = (
    "the history may show these events already, so the forecast was routed anew from the restated history; "
    "they take full effect once the next run has refitted the models"
)
NOT_ROUTED_ANEW = "the history may show these events already, and only the next run can tell; start one now"


@dataclass(frozen=True)
class Advanced:
    """The forecast under the new events.

    Attributes:
        update: how it differs from the standing one.
        replay_of: the key of the changes that it is the replay of, or None if it followed the events instead.
    """

    live: LiveState
    update: Update
    replay_of: str | None
    warnings: tuple[str, ...] = ()


class Standing:
    """The version that stands.

    Args:
        versions: the whole log.
        horizon: that of its forecast.
        read_state: reads its state anew. Its argument is `rebase`, as `resume` takes it.
    """

    def __init__(
        self,
        store: Store,
        config: Config,
        versions: list[Version],
        version: Version,
        horizon: Horizon,
        read_state: Callable[[bool], LiveState],
    ) -> None:
        self._horizon = horizon
        self._history_end = last_stored_period(store)
        self.ledger = ledger(versions, self._history_end)
        self._timeline = self._timeline_with([])
        self._changes = self._changes_of(self._timeline)
        self._lacks_events = _lacks_events(versions, version, self.ledger, self._history_end)

        replay_of = UpdateSettings(**version.manifest(store)["updates"]).replay_of
        self._is_replay = replay_of == changes_key(self._changes)
        replay_has_begun = self._is_replay and bool(self._changes)
        self._read_state = partial(read_state, not replay_has_begun)
        self._state: LiveState | None = None
        self._run = StoredRun(store, config, versions, version, self.state.routing.topology.initial)
        if version.id == version.origin and self._run.applied_no_events and not self._changes:
            self._is_replay = True  # of no changes, whichever release wrote it
        self._may_follow = config.update.tolerance > 0 or self._run.updates_use_another_reconciler

    @property
    def state(self) -> LiveState:
        """The standing state, which must not be changed."""
        if self._state is None:
            self._state = self._read_state()
        return self._state

    def rehearsal(self) -> Rehearsal:
        """Returns a rehearsal that starts from the network under all events so far."""
        routing = self._scratch_routing()
        return Rehearsal(self._horizon, self._history_end, self.ledger, routing, self._run.routing_under)

    def _scratch_routing(self) -> Routing:
        if self._lacks_events:
            with suppress(CannotReplay):
                return self._run.routing_under(self._timeline)
        return scratch_copy(self.state.routing)

    def advance(self, new_events: Sequence[NewEvent]) -> Advanced:
        """Applies the events. It raises `InputError` or `SolverError` if no forecast under them can be found."""
        filed = [new.filed for new in new_events]
        timeline = self._timeline_with(filed)
        revokes = any(new.filed.event.revokes for new in new_events)
        needs_refit = self._needs_refit(timeline, filed, revokes)
        try:
            if revokes or needs_refit or self._lacks_events:
                advanced = self._replay(timeline, new_events)
            elif self._may_follow:
                advanced = self._follow(new_events)
            else:
                advanced = self._go_on(timeline, new_events) or self._replay(timeline, new_events)
        except CannotReplay:
            if revokes:
                raise
            advanced = self._follow(new_events)
        if needs_refit:
            return replace(advanced, warnings=(ROUTED_ANEW if advanced.replay_of else NOT_ROUTED_ANEW,))
        return advanced

    def _timeline_with(self, new_events: list[FiledEvent]) -> Timeline:
        return Timeline([*self.ledger, *new_events]).unexpired_at(self._horizon.cutoff)

    def _changes_of(self, timeline: Timeline) -> list[Change]:
        return timeline.changes(self._horizon.cutoff, self._horizon.steps)

    def _needs_refit(self, timeline: Timeline, new_events: list[FiledEvent], revokes: bool) -> bool:
        """Tells whether the new events change how the history reads, on which the models were fitted."""
        if revokes:
            return bool(set(self._run.needing_refit(timeline)) - set(self._run.needing_refit(self._timeline)))
        return bool(self._run.reaching_history(filed for filed in new_events if not filed.filing.superseded))

    def _take_state(self) -> LiveState:
        """Hands over the standing state, to be changed. Whoever needs it after that has it read anew."""
        state = self.state
        self._state = None
        return state

    def _replay(self, timeline: Timeline, new_events: Sequence[NewEvent]) -> Advanced:
        started = time.perf_counter()
        routed = self._run.replay(timeline)
        update = Flows.of(self.state).update_to(routed.live, _action(new_events), started)
        if not update.change and [stage.action for stage in routed.updates] == ["kept"]:
            update = replace(update, action="kept")
        return Advanced(routed.live, update, changes_key(self._changes_of(timeline)))

    def _go_on(self, timeline: Timeline, new_events: Sequence[NewEvent]) -> Advanced | None:
        """Returns None if the new events do not merely extend the standing replay."""
        if not self._is_replay:
            return None
        changes = self._changes_of(timeline)
        # With a piecewise linear loss the engine may keep the flows that it has, and with integers it starts from them.
        solves_afresh = not self.state.objective.loss.rates and not self.state.routing.joint_limits.integer
        remaining = remaining_changes(self._changes, changes, solves_afresh)
        if remaining is None:
            return None
        started = time.perf_counter()
        live = self._take_state() if self._changes else as_start(self._take_state())
        before = Flows.of(live)
        # The standing state holds what the history showed, and it shows nothing of the new events.
        routed = replay(live, self._horizon.cutoff, remaining, Evidence())
        if len(routed.updates) == 1:
            update = routed.updates[0]
        else:
            update = before.update_to(routed.live, _action(new_events), started)
        return Advanced(routed.live, update, changes_key(changes))

    def _follow(self, new_events: Sequence[NewEvent]) -> Advanced:
        live = self._take_state()
        context = Context(self._horizon)
        engine_events = []
        for new in new_events:
            engine_events += [
                change.engine_event(live.routing, context, new.filed.event.mode) for change in new.changes
            ]
        return Advanced(live, live.apply(*engine_events), None)


def _lacks_events(versions: list[Version], version: Version, events: list[FiledEvent], history_end: int) -> bool:
    """Tells whether the version holds a run's forecast, and that run did not see all the events that count."""
    source = version
    while source.restores:
        source = versions[source.restores - 1]
    if source.kind == "update":
        return False
    if version.restores:  # a rollback has revoked all that came after the version which it brought back
        events = ledger(versions[: source.number], history_end)
    return any(filed.filing.filed > version.cutoff for filed in events)


def _action(new_events: Sequence[NewEvent]) -> str:
    """Names what these events ask for, in the engine's words."""
    for new in new_events:
        event = new.filed.event
        if event.revokes or event.mode == "exact" or any(change.asks_for_solve for change in new.changes):
            return "solved"
    return "local"
