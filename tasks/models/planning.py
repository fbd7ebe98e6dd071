"""Stages what each cutoff saw, and a batch for whatever base forecasts the cache lacks."""

from dataclasses import dataclass, field, replace
from functools import partial

from tasks.events.ledger import read_timeline
from tasks.events.timeline import Timeline
from tasks.history.guard import Course, enforce
from tasks.history.panel import Panel, build_panel
from tasks.history.stage import write_stage
from tasks.models import coarser
from tasks.models.effects.staging import course_of, stage_populations
from tasks.models.family import Spec
from tasks.models.jobs import Job, digests_for, stage_jobs
from tasks.models.registry import dependence_of, model_key
from tasks.models.sizing import shortcut_notes, sized_specs
from tasks.progress import say, warn
from tasks.run import Run
from tasks.store.arrays import write_arrays
from tasks.store.files import digest
from tasks.store.history import History, history_digest, read_history
from tasks.store.versions import all_versions, current


@dataclass(frozen=True)
class Plan:
    run: Run
    models: dict[str, tuple[Spec, str]]  # each with its cache key
    jobs: list[Job]
    notes: list[str]
    fingerprint: str  # equal for two runs that would publish the same
    timeline: str  # the key of the events that it has seen
    failures: tuple[str, ...] = ()  # of models, which are then no longer in `models`
    data: dict[int, dict[str, str]] = field(
        default_factory=dict
    )  # by cutoff and cache key: a digest of what was fitted
    effects: dict[int, str] = field(default_factory=dict)  # by cutoff: their digest, or nothing if there are none
    weights: dict[int, dict[str, float]] = field(default_factory=dict)  # by cutoff: the blend's
    warnings: list[str] = field(default_factory=list)
    course: Course | None = None
    informed: list[str] = field(default_factory=list)  # the models that know the regressors; asking would load torch
    reconcilers: list[str] = field(default_factory=list)  # those that are not skipped

    @property
    def candidates(self) -> list[str]:
        return [*self.models, *(self.run.config.combined if len(self.models) > 1 else ())]

    @property
    def reconciled(self) -> list[str]:
        return self.run.shortcuts.reconciled(self.candidates)

    @property
    def coarser_keys(self) -> list[str]:
        return [model_key(one) for frequency in self.run.inputs.coarser for one in coarser.specs(self.run, frequency)]

    @property
    def caches(self) -> list[str]:
        keys = [*(key for _, key in self.models.values()), *self.coarser_keys, "reconciled"]
        return [f"cache/{key}/{cutoff}" for key in keys for cutoff in (*self.run.windows, self.run.cutoff)]


def fingerprint(run: Run, history: History) -> str:
    seen = history_digest(run.config, history, run.cutoff)
    keys = [model_key(model) for model in sized_specs(run.shortcuts)]
    return digest(run.inputs.settings, seen, keys, run.shortcuts.key)


def already_published(run: Run) -> bool:
    """Whether the last run with this as-of is whole, and had the same history and settings."""
    last = current([one for one in all_versions(run.store) if one.cutoff == run.cutoff])
    if not last or last.degraded or not last.kept(run.store):
        return False
    return last.fingerprint == fingerprint(run, read_history(run.store, run.inputs.snapshot))


def plan(run: Run, workers: int) -> Plan:
    """Stages the history as each cutoff saw it, and a batch for whatever the cache lacks."""
    config, store, specs = run.config, run.store, sized_specs(run.shortcuts)
    timeline, history = read_timeline(store).known_at(run.cutoff), read_history(store, run.inputs.snapshot)
    planned = Plan(
        run, {one.name: (one, model_key(one)) for one in specs}, [], [], fingerprint(run, history), timeline.key
    )
    planned.informed.extend(spec.name for spec in specs if spec.adjust or dependence_of(spec).known)
    store.write_json(f"{run.inputs.work}/needs.json", {"snapshot": run.inputs.snapshot, "caches": planned.caches})
    panel_at = partial(build_panel, config, run.inputs.given(), history, edges=run.inputs.costs())

    final = panel_at(run.cutoff, timeline)
    planned = replace(planned, course=_stage(planned, history, final, final, timeline, workers))
    final = final.recent(
        run.cutoff + 1 - min([run.cutoff, *run.windows])
    )  # so that one whole panel is in memory at a time
    for cutoff in run.windows:
        _stage(planned, history, panel_at(cutoff, known := timeline.known_at(cutoff)), final, known, workers)
    planned.jobs.sort(key=lambda job: not dependence_of(job.models[0]).others)  # the longest first
    planned.reconcilers.extend(run.shortcuts.reconcilers(final.structure))
    planned.notes.extend([*final.notes, *shortcut_notes(run.shortcuts, history.calendar, final.structure)])

    say(f"As of {run.as_of}: {final.structure}")
    for note in planned.notes:
        say(f"  {note}")
    assert planned.course
    enforce(config, alarms := planned.course.of_history(config))
    planned.warnings.extend(alarms)
    for warning in planned.warnings:
        warn(warning)
    if len(run.windows) < run.shortcuts.windows:
        say(f"  the history has room for {len(run.windows)} of {run.shortcuts.windows} backtest windows")
    return planned


def _stage(planned: Plan, history: History, panel: Panel, final: Panel, known: Timeline, workers: int) -> Course | None:
    """Adds one cutoff to the plan. Returns the course of the total, if it is the run's own."""
    run, config, cutoff = planned.run, planned.run.config, panel.cutoff
    populations, planned.effects[cutoff] = stage_populations(run, history, panel)
    planned.warnings.extend(populations[False].regressors.warnings)
    write_stage(run, panel, final, populations[False].histories, known.changes(cutoff, config.horizon))
    wanted, planned.data[cutoff] = [], {}
    for key, model in {key: one for one, key in planned.models.values()}.items():
        digests = digests_for(model, population := populations[model.adjust])
        planned.data[cutoff][key] = digest(",".join(digests))
        write_arrays(run.store, run.staged(cutoff, f"digests-{key}"), {"digest": digests})
        wanted.append((model, population, digests))
    planned.jobs.extend(
        stage_jobs(run, [*wanted, *coarser.stage_coarser(run, panel, populations[True].values)], workers)
    )
    return (
        course_of(config, history, panel, populations[True].values, run.inputs.holidays()) if panel is final else None
    )
