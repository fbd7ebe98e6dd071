"""Stages what each cutoff saw, and a batch for whatever base forecasts the cache lacks."""

import math
from dataclasses import dataclass, field, replace

from tasks.events.ledger import read_timeline
from tasks.history.guard import Course, enforce
from tasks.history.panel import build_panel
from tasks.history.stage import write_stage
from tasks.models import coarser, registry
from tasks.models.batches import Population
from tasks.models.effects.staging import course_of, stage_populations
from tasks.models.family import Spec
from tasks.models.registry import dependence_of, family_of, model_key
from tasks.progress import say, warn
from tasks.run import Run
from tasks.store.arrays import write_arrays
from tasks.store.files import Store, StoreError, digest
from tasks.store.history import history_digest, read_history
from tasks.store.versions import all_versions, current

MOST_SERIES, FEWEST_SERIES = 2_000, 32  # in one batch


@dataclass(frozen=True)
class Job:
    model: Spec
    key: str
    cutoff: int
    batch: str  # the series to fit
    target: str
    count: int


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

    @property
    def candidates(self) -> list[str]:
        return [*self.models, *(self.run.config.combined if len(self.models) > 1 else ())]

    @property
    def coarser_keys(self) -> list[str]:
        return [model_key(one) for frequency in self.run.inputs.coarser for one in coarser.specs(self.run, frequency)]

    @property
    def caches(self) -> list[str]:
        keys = [*(key for _, key in self.models.values()), *self.coarser_keys, "reconciled"]
        return [f"cache/{key}/{cutoff}" for key in keys for cutoff in (*self.run.windows, self.run.cutoff)]


def fingerprint(run: Run) -> str:
    seen = history_digest(run.config, read_history(run.store, run.inputs.snapshot), run.cutoff)
    return digest(run.inputs.settings, seen, [model_key(registry.spec(run.config, name)) for name in run.config.models])


def already_published(run: Run) -> bool:
    """Whether the last run with this as-of is whole, and had the same history and settings."""
    last = current([one for one in all_versions(run.store) if one.cutoff == run.cutoff])
    return bool(last and not last.degraded and last.kept(run.store) and last.fingerprint == fingerprint(run))


def plan(run: Run, workers: int) -> Plan:
    """Stages the history as each cutoff saw it, and a batch for whatever the cache lacks."""
    config, store = run.config, run.store
    specs = [registry.spec(config, name) for name in config.models]
    timeline = read_timeline(store).known_at(run.cutoff)
    planned = Plan(run, {spec.name: (spec, model_key(spec)) for spec in specs}, [], [], fingerprint(run), timeline.key)
    planned.informed.extend(spec.name for spec in specs if spec.adjust or dependence_of(spec).known)
    store.write_json(f"{run.inputs.work}/needs.json", {"snapshot": run.inputs.snapshot, "caches": planned.caches})
    history, given = read_history(store, run.inputs.snapshot), run.inputs.given()
    edges = run.inputs.costs()
    final = build_panel(config, given, history, run.cutoff, timeline, edges)
    planned.notes.extend(final.notes)
    for cutoff in (run.cutoff, *run.windows):
        known = timeline.known_at(cutoff)
        panel = final if cutoff == run.cutoff else build_panel(config, given, history, cutoff, known, edges)
        populations, planned.effects[cutoff] = stage_populations(run, history, panel)
        planned.warnings.extend(populations[False].regressors.warnings)
        if panel is final:
            planned = replace(
                planned, course=course_of(config, history, panel, populations[True].values, run.inputs.holidays())
            )
        distinct = {key: one for one, key in planned.models.values()}
        digests = {key: populations[one.adjust].digests(dependence_of(one)) for key, one in distinct.items()}
        write_stage(run, panel, final, populations[False].histories, known.changes(cutoff, config.horizon))
        write_arrays(store, run.staged(cutoff, "digests"), digests)
        planned.data[cutoff] = {key: digest("".join(found)) for key, found in digests.items()}
        for key, one in distinct.items():
            planned.jobs.extend(_jobs(run, one, key, populations[one.adjust], digests[key], workers))
        for one, population, found in coarser.stage_coarser(run, panel, populations[True].values):
            planned.jobs.extend(_jobs(run, one, model_key(one), population, found, workers))
    planned.jobs.sort(key=lambda job: not dependence_of(job.model).others)  # the longest first

    say(f"As of {run.as_of}: {final.structure}")
    for note in final.notes:
        say(f"  {note}")
    assert planned.course
    enforce(config, alarms := planned.course.of_history(config))
    planned.warnings.extend(alarms)
    for warning in planned.warnings:
        warn(warning)
    if len(run.windows) < config.backtest.windows:
        say(f"  the history has room for {len(run.windows)} of {config.backtest.windows} backtest windows")
    return planned


def _jobs(run: Run, model: Spec, key: str, population: Population, digests: list[str], workers: int) -> list[Job]:
    store, cutoff, depends = run.store, population.panel.cutoff, dependence_of(model)
    rows = {one: row for row, one in enumerate(digests)}
    folder = f"cache/{key}/{cutoff}"
    wanted = sorted(rows.keys() - _cached(store, folder))
    if not wanted:
        return []
    if depends.others:
        parts = [list(rows) if depends.labels else sorted(rows)]
    else:
        shares = 1 if family_of(model).instant(model) else min(2 * workers, len(wanted) // FEWEST_SERIES)
        count = max(shares, math.ceil(len(wanted) / MOST_SERIES))
        parts = [wanted[k::count] for k in range(count)]
    jobs = []
    for part in parts:
        batch = run.staged(cutoff, f"batch-{digest(part, model.adjust, depends.known, depends.past)}")
        if not store.exists(batch):  # models share a batch
            store.write_table(batch, population.table([rows[one] for one in part], digests, depends))
        jobs.append(Job(model, key, cutoff, batch, f"{folder}/{digest(part)}.parquet", len(part)))
    return jobs


def _cached(store: Store, folder: str) -> set[str]:
    found: set[str] = set()
    for name in store.list(folder):
        try:
            found.update(store.read_table(name, columns=["digest"])["digest"].to_pylist())
        except StoreError as error:
            if error.passing:
                raise
            store.remove(name)  # damaged, and only a cache
    return found
