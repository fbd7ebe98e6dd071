"""Sends the jobs to the workers, and afterwards drops the models that failed."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from flowrec.errors import FlowRecError, quote_some
from flowrec.tasks.forecast.base import BaseForecasts, ModelForecast
from flowrec.tasks.forecast.jobs import Job
from flowrec.tasks.forecast.model import code_modules
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.forecast.training_data import TrainingData
from flowrec.tasks.progress import metered, say, warn
from flowrec.tasks.run.executor import Call, Executor, call_to, reason
from flowrec.tasks.store.files import StoreError

WORKER_START_SECONDS = 6  # Jobs that together take less than this are done without starting workers.
MOST_FALLBACK_NOTES = 5  # For each model.

JobStep = Callable[[Job], str]


@dataclass(frozen=True)
class FitOutcome:
    """How the jobs went."""

    fitted_series: int  # A series counts once for each model and cutoff.
    errors: dict[str, str]  # By the model's key: why a job of it failed.


def run_jobs(training: Sequence[TrainingData], executor: Executor, fit_global: JobStep, fit: JobStep) -> FitOutcome:
    """Runs the jobs of all cutoffs in two waves. A model whose job fails does not stop the others.

    The first wave has `fit_global` for the global models whose series fill several batches, and `fit` for the jobs of
    all other models. The second has `fit` for those global models' batches.
    """
    jobs = [job for data in training for job in data.jobs]
    if not jobs:
        say("Base forecasts: all cached, nothing to train")
        return FitOutcome(0, {})
    # Jobs that take all series at once are the longest, so they start first.
    jobs.sort(key=lambda job: not job.models[0].dependence.other_series)
    fitted_series = sum(job.series_count * len(job.models) for job in jobs)
    say(f"Base forecasts: fitting {fitted_series:,} series in {len(jobs):,} batches")

    ready = [job for job in jobs if not job.training_files]
    waiting = [job for job in jobs if job.training_files]
    global_fits = {job.fitted_model_file: job for job in waiting}.values()
    waves = _Waves(executor, jobs, fit)
    waves.run([(fit_global, job) for job in global_fits] + [(fit, job) for job in ready], "batches")
    waves.run([(fit, job) for job in waiting], "batches of pooled models")
    return FitOutcome(fitted_series, waves.errors)


class _Waves:
    """Runs waves of jobs, notes the models that fail, and says when one is complete."""

    def __init__(self, executor: Executor, jobs: list[Job], final_step: JobStep) -> None:
        self.executor = executor
        self.final_step = final_step  # A job is done once this step has run for it.
        self.quick = sum(job.seconds for job in jobs) < WORKER_START_SECONDS
        self.jobs_left = Counter(model.key for job in jobs for model in job.models)
        self.errors: dict[str, str] = {}

    def run(self, wave: list[tuple[JobStep, Job]], unit: str) -> None:
        wave = [(step, job) for step, job in wave if not any(model.key in self.errors for model in job.models)]
        if not wave:
            return
        outcomes = self.executor.spread([_call(step, job) for step, job in wave], self.quick)
        for index, outcome in metered(outcomes, unit, len(wave)):
            step, job = wave[index]
            if isinstance(outcome, StoreError):
                raise outcome
            if isinstance(outcome, BaseException):
                self.errors |= {model.key: reason(outcome) for model in job.models}
            elif step is self.final_step:
                self._count_done(job, device=outcome)

    def _count_done(self, job: Job, device: str) -> None:
        for model in job.models:
            self.jobs_left[model.key] -= 1
            if not self.jobs_left[model.key]:
                say(f"  {model.name} is fitted, on the {device}" if device else f"  {model.name} is fitted")


def _call(step: JobStep, job: Job) -> Call[str]:
    family = job.models[0].family
    call = call_to(step, job).about(" and ".join(model.name for model in job.models))
    return replace(call, modules=code_modules(family), gpu=family.wants_gpu)


@dataclass(frozen=True)
class FittedModels:
    """The base forecasts of a run."""

    by_cutoff: dict[int, BaseForecasts]
    fitted_series: int
    failures: list[str]  # One line for each model that was dropped.
    notes: list[str]  # Where the other models fell back.


def drop_failed(plan: Plan, training: Sequence[TrainingData], outcome: FitOutcome) -> FittedModels:
    """Drops the models that failed, and warns where the others fell back. The run's own cutoff comes first."""
    reasons = _reasons_of_failed_jobs(plan, outcome)
    remaining = BaseForecasts(training[0], frozenset(reasons))
    forecasts = {name: remaining.read(name) for name in remaining.models}
    # If the history is too short for a default model, or for all models, that is no failure of the user's choice.
    if not plan.run.config.has_default_models and not all(forecast.hopeless for forecast in forecasts.values()):
        for name, forecast in forecasts.items():
            if forecast.hopeless:
                reasons[name] = f"it fitted no series: {min(forecast.fallbacks.values())}"

    failures = [f"{name} failed: {why}" for name, why in reasons.items()]
    working = [name for name in plan.models if name not in reasons]
    if not working:
        raise FlowRecError("\n".join(["no model could be fitted", *failures]))
    series_ids = training[0].prepared.structure.ids
    notes = [note for name in working for note in _fallback_notes(name, forecasts[name], series_ids)]
    for text in (*failures, *notes):
        warn(text)
    by_cutoff = {data.prepared.cutoff: BaseForecasts(data, frozenset(reasons)) for data in training}
    return FittedModels(by_cutoff, outcome.fitted_series, failures, notes)


def _reasons_of_failed_jobs(plan: Plan, outcome: FitOutcome) -> dict[str, str]:
    """Says by name why models cannot be used. A run cannot do without those of the coarser frequencies."""
    for models in plan.coarser_models:
        errors = [outcome.errors[model.key] for model in models.values() if model.key in outcome.errors]
        if errors:
            raise FlowRecError(f"the frequencies of `temporal` could not be fitted: {errors[0]}")
    reasons = {name: outcome.errors[model.key] for name, model in plan.models.items() if model.key in outcome.errors}
    has_stand_in = any(name not in reasons and not model.spec.largest_series for name, model in plan.models.items())
    if has_stand_in:
        return reasons
    return dict.fromkeys(plan.models, "no other model can stand in for the smaller series") | reasons


def _fallback_notes(name: str, forecast: ModelForecast, series_ids: list[str]) -> list[str]:
    notes = []
    for fallback, count in Counter(forecast.fallbacks.values()).most_common(MOST_FALLBACK_NOTES):
        affected = (series_ids[row] for row, other in forecast.fallbacks.items() if other == fallback)
        notes.append(f"{name}: {count:,} series fell back to {fallback}: {quote_some(affected, 3)}")
    return notes
