"""Divides what the cache lacks into batches, and stages them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Mask
from flowrec.tasks.forecast.families.family import Learner, Spec
from flowrec.tasks.forecast.families.registry import dependence_of, family_of, model_key
from flowrec.tasks.forecast.population import Population
from flowrec.tasks.prepare.tables import parts_of
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.files import Store, StoreError, digest

MOST_SERIES, FEWEST_SERIES = 2_000, 32  # in one batch, for a model that takes one series at a time
LEFT_OUT = ""  # in the place of the digest of a series that a model is not fitted to


@dataclass(frozen=True)
class Job:
    models: tuple[Spec, ...]  # several if they are learnt together
    keys: tuple[str, ...]  # each one's in the cache
    cutoff: int
    batch: str  # the series to fit
    name: str  # of the file in each model's cache
    count: int
    seconds: float  # a guess
    course: tuple[str, ...] = ()  # all the batches that it must be learnt from, if there are others

    @property
    def lesson(self) -> str:
        return f"{self.course[0]}.{digest(self.keys, self.course)}.npz"


def digests_for(model: Spec, population: Population) -> list[str]:
    found = population.digests(dependence_of(model))
    if not model.largest:
        return found
    own = [LEFT_OUT] * len(found)
    for row in population.largest(model.largest).tolist():
        own[row] = found[row]
    return own


def stage_jobs(run: Run, wanted: list[tuple[Spec, Population, list[str]]], workers: int) -> list[Job]:
    """For each model, on these series of one cutoff, which have these digests."""
    jobs: dict[object, Job] = {}
    for model, population, digests in wanted:
        family = family_of(model)
        for job in _jobs(run, model, population, pd.Index(digests, dtype=object), workers):
            together = job.batch, family.common(model) if isinstance(family, Learner) else job.keys
            other = jobs.get(together)
            if other and job.keys[0] not in other.keys:
                job = replace(other, models=(*other.models, model), keys=other.keys + job.keys)
            jobs[together] = job
    return list(jobs.values())


def _jobs(run: Run, model: Spec, population: Population, digests: pd.Index, workers: int) -> list[Job]:
    cutoff, family, depends = population.panel.cutoff, family_of(model), dependence_of(model)
    lacking = ~cached(run.store, f"cache/{model_key(model)}/{cutoff}", pa.array(digests, pa.string()))
    if not lacking.any():
        return []
    reach, rows = family.reach(model), np.flatnonzero(~digests.duplicated() & (lacking | depends.others))
    width = min(reach or math.inf, population.values.shape[1])
    if depends.others and not isinstance(family, Learner):
        parts = [rows if depends.labels else rows[digests[rows].argsort()]]
    elif family.vectorised:
        parts = [rows[part] for part in parts_of(len(rows), int(width))]
    else:
        quick = family.seconds(model, len(rows), int(width)) < math.inf
        count = max(1 if quick else min(2 * workers, len(rows) // FEWEST_SERIES), math.ceil(len(rows) / MOST_SERIES))
        parts = [rows[k::count] for k in range(count)]
    names = [digest("".join(digests[part])) for part in parts]
    batches = [
        run.staged(cutoff, f"batch-{digest(one, model.adjust, depends.known, depends.past, reach)}") for one in names
    ]
    course, jobs = tuple(batches) if depends.others and len(parts) > 1 else (), []
    for part, name, batch in zip(parts, names, batches, strict=True):
        if not run.store.exists(batch):  # models share a batch
            population.write(run, batch, part, digests, depends, reach)
        if lacking[part].any():
            seconds = family.seconds(model, len(part), int(width))
            jobs.append(
                Job((model,), (model_key(model),), cutoff, batch, f"{name}.parquet", len(part), seconds, course)
            )
    return jobs


def cached(store: Store, folder: str, digests: Any) -> Mask:
    """Which of them need no fit."""
    found = [pa.array([LEFT_OUT])]
    for name in store.list(folder):
        try:
            found += store.read_table(name, columns=["digest"])["digest"].chunks
        except StoreError as error:
            if error.passing:
                raise
            store.remove(name)  # damaged, and only a cache
    return np.asarray(pc.is_in(digests, pa.concat_arrays(found)))
