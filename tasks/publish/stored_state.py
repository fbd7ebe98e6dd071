"""The state that an update goes on from, and routing it anew when an event turns out to be in the history already."""

import numpy as np

from flowrec.network import Network
from flowrec.tasks.config.reconcilers import METHODS
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.driver import apply_changes, rebased
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.events.timeline import Timeline, place_of, start_of
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.store.arrays import read_structure
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import PAST, STATE, UNROUTED, read_forecasts, read_state
from flowrec.tasks.store.history import read_history
from flowrec.tasks.store.tiles import BySeries
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState, Objective
from flowrec.updates.topology import place_id


def resume(store: Store, config: Config, version: Version, name: str = STATE) -> LiveState:
    live, run = read_state(store, version, config.update.tolerance, name), version.run_manifest(store)
    published, settings = run["reconciler"], run["config"]["reconcilers"][run["reconciler"]]
    named, early = run["config"]["update"]["reconciler"], "routed" not in run["updates"]
    if named in (None, published) and settings["method"] != "flowrec":
        options, none = METHODS[settings["method"]].model_validate(settings), np.zeros((1, 1))
        if not baselines.follows_routes(options, live.routing.topology.origin):
            return rebased(live, Objective())
        if not (early and baselines.needs_past(options)):
            past = read_forecasts(store, version.run_file(PAST)).tables if baselines.needs_past(options) else {}
            method = baselines.method(options, past.get("residuals", none), past.get("history", none))
            return LiveState(live.routing, Objective(method=method), live.drift)
    if early and run["updates"]["reconciler"] != published:  # format 1 kept the base forecasts under the other loss
        return rebased(live, live.objective)
    return live


def reaches_history(store: Store, version: Version, records: list[Record]) -> bool:
    """Whether any of these events is dated before the forecast, or closes what has just carried nothing."""
    structural = [record for record in records if record["type"] not in ("forecast", "revoke")]
    if any(start_of(record) <= version.cutoff for record in structural):
        return True
    places = [place_id(place_of(record)) for record in structural if record["type"].startswith("remove")]
    if not places:
        return False
    recent = read_forecasts(store, version.run_file("recent.parquet"))
    origin, last = read_structure(store, version.run_file("structure.parquet")), recent.tables["history"][:, -1]
    parts = np.nan_to_num(last[origin.n_aggregates :])
    return any(not parts[origin.A[row].indices].any() for row in origin.find(places) if row >= 0)


def reroute(
    store: Store, config: Config, versions: list[Version], parent: Version, timeline: Timeline
) -> LiveState | None:
    """The run's forecast under this timeline; None for a run of format 1 whose demand is mixed with its events.

    No model is fitted. A path whose history reads differently now gets its last restated season instead.
    """
    run = next(version for version in versions if version.id == parent.origin)
    manifest = run.manifest(store)
    if "routed" not in manifest["updates"] and manifest["events"]:
        return None
    live = resume(store, config, run, UNROUTED if manifest["updates"].get("routed") else STATE)
    routing = live.routing
    origin, horizon = routing.topology.origin, routing.sheet.horizon
    if not isinstance(origin, Network):
        return _settled(live, run.cutoff, timeline, Evidence())
    history = BySeries.of(read_history(store, manifest["inputs"]["snapshot"]))
    config = config.model_copy(update={"horizon": horizon})
    then = Timeline(ledger([one for one in versions if one.number < run.number], history.last)).known_at(run.cutoff)
    before, now = (
        build_panel(config, origin, history, run.cutoff, one, routing.topology.costs) for one in (then, timeline)
    )
    assert isinstance(now.structure, Network)
    m, rows = now.structure.n_aggregates, before.structure.find(now.structure.ids)
    recent, earlier = (np.nan_to_num(last_periods(panel.values, config.enough_periods)) for panel in (now, before))
    changed = (rows < 0) | ~np.isclose(recent, earlier[rows], rtol=1e-9, atol=0).all(axis=1)
    for row in m + np.flatnonzero(changed[m:]):
        slot = routing.topology.slot(name := now.structure.ids[row])
        slot = routing.create(name.removeprefix("path:"), now.structure.route(int(row) - m)) if slot is None else slot
        demand = np.resize(recent[row, -config.season :], horizon)
        routing.shift(
            routing.topology.rows(slot), demand - routing.sheet.base[slot], demand - routing.sheet.values[slot]
        )
    return _settled(live, run.cutoff, timeline, now.evidence)


def _settled(live: LiveState, cutoff: int, timeline: Timeline, evidence: Evidence) -> LiveState:
    sheet = live.routing.sheet
    live = apply_changes(live, cutoff, timeline.changes(cutoff, sheet.horizon), evidence).live
    live.solve(list(range(sheet.horizon)))
    sheet.begin()
    return live
