"""Reads a version's state back, with the objective that its run solved."""

import numpy as np

from flowrec.tasks.config.reconcilers import METHODS, Reconciler, needs_past
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.driver import rebased
from flowrec.tasks.publish.update_state import UpdateSettings
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import PAST, STATE, read_forecasts, read_state
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState
from flowrec.updates.objective import Objective


def resume(store: Store, config: Config, version: Version, name: str = STATE, rebase: bool = True) -> LiveState:
    """Reads the state in one of the version's files, ready to follow events.

    A baseline that learnt from past flows cannot be run again on other routes. Plain ℓ2 then solves the changes, with
    the flows for the base forecasts. Pass `rebase=False` to go on with a replay that has already begun that way.
    """
    live = read_state(store, version, config.update.tolerance, name)
    run = version.run_manifest(store)
    published = run["reconciler"]
    settings = UpdateSettings(**run["updates"])
    is_format_1 = settings.routed is None

    baseline = _baseline_that_updates(run["config"], published)
    if baseline and not baselines.follows_routes(baseline, live.routing.topology.initial):
        return rebased(live, Objective()) if rebase else LiveState(live.routing, Objective(), live.drift)
    if baseline and not (is_format_1 and needs_past(baseline)):  # format 1 kept no past
        return LiveState(live.routing, _objective_of(store, version, baseline, live.routing.sheet.horizon), live.drift)
    if is_format_1 and settings.reconciler != published:  # it kept the base forecasts under the other's loss
        return rebased(live, live.objective)
    return live


def _baseline_that_updates(config_record: dict, published: str) -> Reconciler | None:
    """Returns the published reconciler's options, if it is a baseline and the config names no other for updates."""
    options = config_record["reconcilers"][published]
    if options["method"] == "flowrec" or config_record["update"]["reconciler"] not in (None, published):
        return None
    return METHODS[options["method"]].model_validate(options)


def _objective_of(store: Store, version: Version, baseline: Reconciler, horizon: int) -> Objective:
    if not needs_past(baseline):
        placeholder = np.zeros((1, 1))
        return Objective(method=baselines.for_changed_network(baseline, placeholder, placeholder, horizon))
    past = read_forecasts(store, version.run_file(PAST)).tables
    return Objective(method=baselines.for_changed_network(baseline, past["residuals"], past["history"], horizon))
