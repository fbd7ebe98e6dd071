"""A published run as its updates see it: what it knew, and the state from which they replay events."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError, SolverError
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.changes import Change
from flowrec.tasks.events.driver import Routed, apply_rules, as_start, replay
from flowrec.tasks.events.event import FiledEvent
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.ledger import timeline_of
from flowrec.tasks.events.recent_flows import RecentFlows
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.panel import Panel, build_panel
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.publish.stored_state import resume
from flowrec.tasks.publish.update_state import EVIDENCE, UpdateSettings
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import STATE, UNROUTED, read_forecasts
from flowrec.tasks.store.history import read_history
from flowrec.tasks.store.tiles import HistoryBySeries
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState
from flowrec.updates.routing import Routing

SAME_HISTORY = 1e-9  # the relative difference up to which two restatements of a path's history count as the same


class CannotReplay(InputError):
    """The run's state from before its events cannot be had."""


class StoredRun:
    """The run that a version goes back to.

    Args:
        versions: the whole log.
        structure: the run's, without what events have added since.
    """

    def __init__(
        self, store: Store, config: Config, versions: list[Version], version: Version, structure: Structure
    ) -> None:
        self._store = store
        self._config = config
        self._version = next(other for other in versions if other.id == version.origin)
        self._earlier_versions = [other for other in versions if other.number < self._version.number]
        self._manifest = self._version.manifest(store)
        self._settings = UpdateSettings(**self._manifest["updates"])
        self._recent = RecentFlows(structure, self._version.cutoff, self._read_recent_flows)

    @property
    def updates_use_another_reconciler(self) -> bool:
        return self._manifest["config"]["update"]["reconciler"] not in (None, self._manifest["reconciler"])

    @property
    def applied_no_events(self) -> bool:
        return not self._settings.routed and not self._manifest["events"]

    def replay(self, timeline: Timeline) -> Routed:
        """Returns the run's forecast under these events. No model is fitted."""
        changes = self._changes_of(timeline)
        start, evidence = self._start(timeline, has_changes=bool(changes))
        return replay(start, self._version.cutoff, changes, evidence)

    def routing_under(self, timeline: Timeline) -> Routing:
        """Returns the network under these events, with flows that are not reconciled."""
        changes = self._changes_of(timeline)
        start, evidence = self._start(timeline, has_changes=bool(changes))
        return apply_rules(start, self._version.cutoff, changes, evidence).live.routing

    def needing_refit(self, timeline: Timeline) -> list[str]:
        """Lists the events by which this timeline differs from the run's, and that change how its history reads."""
        seen_by_run = {filed.id for filed in self._timeline.events}
        counting = {filed.id for filed in timeline.events}
        added = [filed for filed in timeline.events if filed.id not in seen_by_run]
        gone = [filed for filed in self._timeline.events if filed.id not in counting]
        return [filed.id for filed in self.reaching_history(added + gone)]

    def reaching_history(self, events: Iterable[FiledEvent]) -> list[FiledEvent]:
        """Keeps the events for which the run's history would be read differently."""
        matched_paths = self._evidence.paths if self._evidence else {}
        return [
            filed
            for filed in events
            if matched_paths.get(filed.id) or filed.event.reaches_history(filed.filing, self._recent)
        ]

    @cached_property
    def _timeline(self) -> Timeline:
        """The events that the run saw."""
        if not any(version.events for version in self._earlier_versions):
            return Timeline()
        history_end = read_history(self._store, self._manifest["inputs"]["snapshot"]).last
        return timeline_of(self._earlier_versions, history_end).known_at(self._version.cutoff)

    @cached_property
    def _evidence(self) -> Evidence | None:
        """What the run's history showed of those events. None if an earlier release did not keep it."""
        if self._settings.evidence:
            return Evidence.from_record(self._store.read_json(self._version.file(EVIDENCE)))
        if self._settings.evidence is None and self._timeline.has_events:
            return None
        return Evidence()

    def _read_recent_flows(self) -> Floats:
        return read_forecasts(self._store, self._version.file("recent.parquet")).tables["history"]

    def _changes_of(self, timeline: Timeline) -> list[Change]:
        return timeline.changes(self._version.cutoff, self._manifest["config"]["horizon"])

    def _start(self, timeline: Timeline, has_changes: bool) -> tuple[LiveState, Evidence]:
        """Returns the reconciled forecast with every route open, and what the history shows of these events."""
        if self._settings.routed is None and self._manifest["events"]:  # format 1
            raise CannotReplay(
                "this forecast is of an earlier release, which kept no state from before its events; run first"
            )
        file = UNROUTED if self._settings.routed else STATE
        start = as_start(resume(self._store, self._config, self._version, file, rebase=has_changes))
        start.routing.observed_shares.clear()  # the replay enters what is observed under its own events
        if not isinstance(start.routing.topology.initial, Network):
            return start, Evidence()
        if self._evidence is not None and not self.needing_refit(timeline):
            return start, self._evidence
        return self._restated(start, timeline)

    def _restated(self, start: LiveState, timeline: Timeline) -> tuple[LiveState, Evidence]:
        """Reads the history under these events. A path that reads differently gets its last season as its forecast."""
        routing = start.routing
        config = self._config.model_copy(update={"horizon": routing.sheet.horizon})
        history = HistoryBySeries.of(read_history(self._store, self._manifest["inputs"]["snapshot"]))
        cutoff = self._version.cutoff
        topology = routing.topology
        try:
            fitted = build_panel(config, topology.initial, history, cutoff, self._timeline, topology.costs)
            restated = build_panel(config, topology.initial, history, cutoff, timeline, topology.costs)
            if _forecast_by_last_season(config, routing, fitted, restated):
                start = LiveState(routing, start.objective, start.drift)  # it may have gained paths
                start.solve(list(range(routing.sheet.horizon)))
        except (InputError, SolverError) as error:
            raise CannotReplay(str(error)) from error
        routing.sheet.begin()
        return start, restated.evidence


def _forecast_by_last_season(config: Config, routing: Routing, fitted: Panel, restated: Panel) -> bool:
    """Replaces the forecast of each path whose restated history is not the fitted one. Returns whether any is."""
    network = restated.structure
    assert isinstance(network, Network)
    recent = np.nan_to_num(last_periods(restated.values, config.enough_periods))
    recent_as_fitted = np.nan_to_num(last_periods(fitted.values, config.enough_periods))
    fitted_rows = fitted.structure.find(network.ids)
    same = np.isclose(recent, recent_as_fitted[fitted_rows], rtol=SAME_HISTORY, atol=0).all(axis=1)
    differs = (fitted_rows < 0) | ~same

    sheet = routing.sheet
    paths = np.flatnonzero(differs[network.n_aggregates :]).tolist()
    for path in paths:
        row = network.n_aggregates + path
        slot = routing.topology.slot(network.ids[row])
        if slot is None:
            slot = routing.create_path(network.ids[row].removeprefix("path:"), network.route(path))
        demand = np.resize(recent[row, -config.season :], sheet.horizon)
        routing.shift(routing.topology.slots_of_path(slot), demand - sheet.base[slot], demand - sheet.values[slot])
    return bool(paths)
