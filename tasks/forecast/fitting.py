"""Fits one batch, and afterwards drops the models that failed."""

import io
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from flowrec.errors import FlowRecError, some
from flowrec.solvers.threads import serial_blas
from flowrec.tasks.forecast.base import ModelForecast, read_base
from flowrec.tasks.forecast.families.family import Batch, Fits, Learner, Lesson
from flowrec.tasks.forecast.families.registry import dependence_of, family_of
from flowrec.tasks.forecast.jobs import Job
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.population import read_batch
from flowrec.tasks.prepare.prepared import read_stage
from flowrec.tasks.progress import metered, say, warn
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.executor import Call, Executor, call_to, reason
from flowrec.tasks.store.arrays import write_arrays
from flowrec.tasks.store.files import Store, StoreError

QUICK = 6  # seconds of work, about what starting workers takes


def learn(run: Run, job: Job) -> str:
    family = family_of(job.models[0])
    assert isinstance(family, Learner)
    with serial_blas():  # trees magnify a last digit, so it must not depend on where they are learnt
        lesson: dict[str, Any] = family.learn(job.models, _Course(run, job))
    np.savez(buffer := io.BytesIO(), **lesson)
    run.store.write(job.lesson, buffer.getbuffer())
    return ""


@dataclass(frozen=True)
class _Course(Sequence[Batch]):
    run: Run
    job: Job

    def __len__(self) -> int:
        return len(self.job.course)

    def __getitem__(self, number: Any) -> Any:
        return read_batch(self.run, self.job.cutoff, self.job.course[number], dependence_of(self.job.models[0]))[0]


@lru_cache(maxsize=1)
def _lesson(store: Store, name: str) -> Lesson:
    return dict(np.load(io.BytesIO(store.read(name))))


def fit(run: Run, job: Job) -> str:
    """Returns a few words on where it ran, if that is of interest."""
    family = family_of(first := job.models[0])
    batch, digests = read_batch(run, job.cutoff, job.batch, dependence_of(first))
    if isinstance(family, Learner):
        with serial_blas():
            lesson = _lesson(run.store, job.lesson) if job.course else family.learn(job.models, [batch])
            found = family.apply(job.models, lesson, batch)
    else:
        found = [Fits.of(family.fit(first, batch))]
    for model, key, fits in zip(job.models, job.keys, found, strict=True):
        arrays = {"digest": digests, "forecast": fits.forecasts, "residuals": fits.residuals[:, -model.residuals :]}
        write_arrays(run.store, f"cache/{key}/{job.cutoff}/{job.name}", {**arrays, "fallback": fits.fallbacks})
    return f", on the {device}" if (device := family.device()) else ""


def drop_failed(plan: Plan, errors: dict[str, str]) -> Plan:
    """Drops the models that failed, and says where the others fell back. `errors` is by cache key."""
    for key in set(errors) & set(plan.coarser_keys):
        raise FlowRecError(f"the frequencies of `temporal` could not be fitted: {errors[key]}")
    failed = {name: errors[key] for name, (_, key) in plan.models.items() if key in errors}
    if all(name in failed or model.largest for name, (model, _) in plan.models.items()):
        failed = dict.fromkeys(plan.models, "no other model can stand in for the smaller series") | failed
    fitted = replace(plan, models={name: model for name, model in plan.models.items() if name not in failed})
    bases = {name: read_base(fitted, name, plan.run.cutoff) for name in fitted.models}
    # A default model that the history is too short for is no failure of the user's.
    if not plan.run.config.default_models and not all(base.hopeless for base in bases.values()):
        failed |= {n: f"it fitted no series: {min(b.fallbacks.values())}" for n, b in bases.items() if b.hopeless}
    failures = tuple(f"{name} failed: {why}" for name, why in failed.items())
    if len(failed) == len(plan.models):
        raise FlowRecError("\n".join(["no model could be fitted", *failures]))
    ids = read_stage(plan.run, plan.run.cutoff).structure.ids
    notes = [note for name, base in bases.items() if name not in failed for note in _fallback_notes(name, base, ids)]
    for text in (*failures, *notes):
        warn(text)
    working = {name: model for name, model in plan.models.items() if name not in failed}
    return replace(plan, models=working, notes=[*plan.notes, *notes], failures=failures)


def _fallback_notes(name: str, base: ModelForecast, ids: list[str]) -> list[str]:
    return [
        f"{name}: {count:,} series fell back to {why}: "
        + some((ids[row] for row, one in base.fallbacks.items() if one == why), 3)
        for why, count in Counter(base.fallbacks.values()).most_common(5)
    ]


def fit_all(plan: Plan, executor: Executor) -> dict[str, str]:
    """Returns why models failed, by cache key."""
    jobs, errors = plan.jobs, dict[str, str]()
    if not jobs:
        say("Base forecasts: all cached, nothing to train")
        return {}
    say(f"Base forecasts: fitting {sum(job.count * len(job.models) for job in jobs):,} series in {len(jobs):,} batches")
    quick, left = sum(job.seconds for job in jobs) < QUICK, Counter(key for job in jobs for key in job.keys)
    lessons = list({job.lesson: job for job in jobs if job.course}.values())
    first = [*((learn, job) for job in lessons), *((fit, job) for job in jobs if not job.course)]
    for wave, what in ((first, "batches"), ([(fit, job) for job in jobs if job.course], "batches of pooled models")):
        if not (own := [(work, job) for work, job in wave if errors.keys().isdisjoint(job.keys)]):
            continue
        for number, result in metered(executor.spread([_call(plan, *one) for one in own], quick), what, len(own)):
            work, job = own[number]
            if isinstance(result, StoreError):
                raise result
            if isinstance(result, BaseException):
                errors |= dict.fromkeys(job.keys, reason(result))
            left.subtract(job.keys if work is fit else ())
            for model, key in zip(job.models, job.keys, strict=True):
                if not left[key] and key not in errors:
                    say(f"  {model.name} is fitted{result}")
    return errors


def _call(plan: Plan, work: Callable[..., str], job: Job) -> Call:
    names = " and ".join(model.name for model in job.models)
    return replace(call_to(work, plan.run, job), subject=names, gpu=family_of(job.models[0]).gpu)
