"""What a run has settled so far. Each step passes it on, with what it has found."""

from dataclasses import dataclass, field

from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast import coarser
from flowrec.tasks.forecast.families.family import Spec
from flowrec.tasks.forecast.families.registry import dependence_of, model_key
from flowrec.tasks.forecast.jobs import Job
from flowrec.tasks.forecast.shortcut_notes import sized_specs
from flowrec.tasks.prepare.guard import Course
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.history import history_digest
from flowrec.tasks.store.versions import all_versions, current


@dataclass(frozen=True)
class Plan:
    run: Run
    models: dict[str, tuple[Spec, str]]  # each with its cache key
    fingerprint: str  # equal for two runs that would publish the same
    timeline: Timeline  # the events that it has seen
    informed: list[str]  # the models that know the regressors; asking would load torch
    jobs: list[Job] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: tuple[str, ...] = ()  # of models, which are then no longer in `models`
    data: dict[int, dict[str, str]] = field(default_factory=dict)  # by cutoff and cache key: a digest of the series
    effects: dict[int, str] = field(default_factory=dict)  # by cutoff: their digest, or nothing if there are none
    windows: dict[int, str] = field(default_factory=dict)  # by cutoff: a digest of it and what followed, if it is heavy
    weights: dict[int, dict[str, float]] = field(default_factory=dict)  # by cutoff: the blend's
    warnings: list[str] = field(default_factory=list)
    course: Course | None = None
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
        keys += ["staged"] * self.run.heavy
        return [*(f"cache/{key}/{cutoff}" for key in keys for cutoff in self.run.cutoffs), *self.run.inputs.tiles]


def fingerprint(run: Run, cutoff: int) -> str:
    """Of all that the run makes of the history up to a cutoff, besides events."""
    seen = history_digest(run.config, run.inputs.history().indexes, cutoff)
    keys = [model_key(model) for model in sized_specs(run.shortcuts)]
    return digest(run.inputs.settings, seen, keys, run.shortcuts.key)


def already_published(run: Run) -> bool:
    """Whether the last run with this as-of is whole, and had the same history and settings."""
    last = current([one for one in all_versions(run.store) if one.cutoff == run.cutoff])
    return bool(
        last and not last.degraded and last.kept(run.store) and last.fingerprint == fingerprint(run, run.cutoff)
    )


def plan(run: Run) -> Plan:
    """The models and the events; and the claim that keeps `prune` off their caches."""
    specs, timeline = sized_specs(run.shortcuts), read_timeline(run.store).known_at(run.cutoff)
    models = {one.name: (one, model_key(one)) for one in specs}
    informed = [spec.name for spec in specs if spec.adjust or dependence_of(spec).known]
    planned = Plan(run, models, fingerprint(run, run.cutoff), timeline, informed)
    run.store.write_json(f"{run.inputs.work}/needs.json", {"snapshot": run.inputs.snapshot, "caches": planned.caches})
    return planned
