"""The step `make_plan`: settles a run's models and events."""

import math
from dataclasses import asdict, replace

from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.forecast.coarser import coarser_specs
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.families.family import ModelSpec
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.run.code import code_digest
from flowrec.tasks.run.context import CLAIM, Run
from flowrec.tasks.run.shortcuts import Shortcuts
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.history import stream_digests
from flowrec.tasks.store.versions import all_versions, standing_version

PUBLISHING_MODULE = "flowrec.tasks.publish.forecast_files"  # Its imports reach every step that shapes a forecast.


def make_plan(run: Run) -> Plan:
    """Makes the plan, and claims the run's history and cache folders, so that `prune` leaves them alone."""
    models = _as_models(sized_specs(run.config, run.shortcuts))
    coarser_models = [_as_models(coarser_specs(run.config, coarser)) for coarser in run.inputs.coarser]
    timeline = read_timeline(run.store).known_at(run.cutoff)
    planned = Plan(run, models, coarser_models, timeline, _fingerprint(run, models))
    claim = {"snapshot": run.inputs.snapshot, "caches": planned.cache_folders}
    run.store.write_json(f"{run.inputs.work_folder}/{CLAIM}", claim)
    return planned


def already_published(run: Run) -> bool:
    """Tells whether the last run with this as-of was complete, and had the same history, settings and code."""
    last = standing_version([version for version in all_versions(run.store) if version.cutoff == run.cutoff])
    if not last or last.degraded or not last.kept(run.store):
        return False
    return last.fingerprint == _fingerprint(run, _as_models(sized_specs(run.config, run.shortcuts)))


def sized_specs(config: Config, shortcuts: Shortcuts) -> list[ModelSpec]:
    """Reads the config's models, and applies the shortcuts to them."""
    specs = []
    for name in config.models:
        spec = registry.spec(config, name)
        if shortcuts.residuals:
            spec = replace(spec, kept_residuals=shortcuts.residuals)
        if shortcuts.largest_series and name != config.publish.model and _is_slow(spec):
            spec = replace(spec, largest_series=shortcuts.largest_series)
        specs.append(spec)
    return specs


def _is_slow(spec: ModelSpec) -> bool:
    return math.isinf(registry.family_of(spec).cost(spec, series=1, periods=1))


def _as_models(specs: list[ModelSpec]) -> dict[str, Model]:
    return {spec.name: Model.of(spec, registry.family_of(spec)) for spec in specs}


def _fingerprint(run: Run, models: dict[str, Model]) -> str:
    history = stream_digests(run.config, run.inputs.history().indexes, run.cutoff)
    model_keys = [model.key for model in models.values()]
    return digest(code_digest(PUBLISHING_MODULE), run.inputs.settings_key, history, model_keys, asdict(run.shortcuts))
