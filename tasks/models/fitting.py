"""Fits one batch, and afterwards drops the models that failed."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np

from flowrec.errors import FlowRecError, some
from tasks.execution import Call, Executor, reason
from tasks.models.base import Base, read_base, stacked
from tasks.models.batches import read_batch
from tasks.models.planning import Job, Plan
from tasks.models.registry import dependence_of, family_of
from tasks.progress import say, warn
from tasks.run import Run
from tasks.store.arrays import read_structure, write_arrays
from tasks.store.files import StoreError

PATIENCE = 15  # seconds between two lines of progress


def fit(run: Run, job: Job) -> str:
    """Returns a few words on where it ran, if that is of interest."""
    family, (batch, digests) = family_of(job.model), read_batch(run, job.cutoff, job.batch, dependence_of(job.model))
    fits = family.fit(job.model, batch)
    residuals = stacked([one.residuals[None] for one in fits])
    arrays = {"digest": digests, "forecast": np.array([one.forecast for one in fits]), "residuals": residuals}
    write_arrays(run.store, job.target, {**arrays, "fallback": [one.fallback for one in fits]})
    return f", on the {device}" if (device := family.device()) else ""


def drop_failed(plan: Plan, errors: dict[str, str]) -> Plan:
    """Drops the models that failed, and says where the others fell back. `errors` is by cache key."""
    for key in set(errors) & set(plan.coarser_keys):
        raise FlowRecError(f"the frequencies of `temporal` could not be fitted: {errors[key]}")
    failed = {name: errors[key] for name, (_, key) in plan.models.items() if key in errors}
    bases = {name: read_base(plan, name, plan.run.cutoff) for name in plan.models if name not in failed}
    # A default model that the history is too short for is no failure of the user's.
    if not plan.run.config.default_models and not all(base.hopeless for base in bases.values()):
        failed |= {n: f"it fitted no series: {min(b.fallbacks.values())}" for n, b in bases.items() if b.hopeless}
    failures = tuple(f"{name} failed: {why}" for name, why in failed.items())
    if len(failed) == len(plan.models):
        raise FlowRecError("\n".join(["no model could be fitted", *failures]))
    ids = read_structure(plan.run.store, plan.run.staged(plan.run.cutoff, "structure")).ids
    notes = [note for name, base in bases.items() if name not in failed for note in _fallback_notes(name, base, ids)]
    for text in (*failures, *notes):
        warn(text)
    working = {name: model for name, model in plan.models.items() if name not in failed}
    return replace(plan, models=working, notes=[*plan.notes, *notes], failures=failures)


def _fallback_notes(name: str, base: Base, ids: list[str]) -> list[str]:
    return [
        f"{name}: {count:,} series fell back to {why}: "
        + some((ids[row] for row, one in base.fallbacks.items() if one == why), 3)
        for why, count in Counter(base.fallbacks.values()).most_common(5)
    ]


def fit_all(plan: Plan, executor: Executor) -> dict[str, str]:
    """Returns why models failed, by cache key."""
    jobs, errors, said = plan.jobs, {}, time.monotonic()
    left = Counter(job.key for job in jobs)
    if not jobs:
        say("Base forecasts: all cached, nothing to train")
        return {}
    say(f"Base forecasts: fitting {sum(job.count for job in jobs):,} series in {len(jobs):,} batches")
    calls = [Call(fit, (plan.run, job), f"fit {job.model.name}", family_of(job.model).gpu) for job in jobs]
    for done, (number, result) in enumerate(executor.spread(calls), 1):
        job = jobs[number]
        if isinstance(result, StoreError):
            raise result
        if isinstance(result, BaseException):
            errors[job.key] = reason(result)
        left[job.key] -= 1
        if not left[job.key] and job.key not in errors:
            say(f"  {job.model.name} is fitted{result}")
        elif time.monotonic() - said > PATIENCE:
            say(f"  {done:,} of {len(jobs):,} batches")
        else:
            continue
        said = time.monotonic()
    return errors
