"""Divides the series that the cache lacks into batches, writes each to a scratch file, and makes a job of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.arrays import Ints
from flowrec.tasks.forecast.cached_forecasts import CachedForecasts
from flowrec.tasks.forecast.families.family import GlobalFamily
from flowrec.tasks.forecast.jobs import GROUP, KNOWN, PAST, Job
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.forecast.population import Population
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.prepare.tables import in_memory_slices
from flowrec.tasks.store.arrays import write_arrays
from flowrec.tasks.store.files import digest

BATCHES_PER_WORKER = 2  # With more than one each, a worker that ends early finds more to do.


@dataclass(frozen=True)
class ModelSeries:
    """A model with the series that it is to forecast."""

    model: Model
    population: Population
    digests: list[str]  # One for each row of the population.

    @classmethod
    def of(cls, model: Model, population: Population) -> "ModelSeries":
        return cls(model, population, population.digests_for(model))

    @property
    def periods(self) -> int:
        """Counts the last periods that the model is given."""
        available = self.population.values.shape[1]
        return min(self.model.family.context_length(self.model.spec) or available, available)


def make_jobs(prepared: PreparedData, wanted: Sequence[ModelSeries], workers: int) -> list[Job]:
    """Makes the jobs of one cutoff. Global models that can be fitted together share theirs."""
    jobs: dict[object, Job] = {}
    for series in wanted:
        model = series.model
        sharing = model.family.shared_settings(model.spec) if isinstance(model.family, GlobalFamily) else model.key
        for job in _jobs_of_model(prepared, series, workers):
            earlier = jobs.get((job.batch_file, sharing))
            if earlier is None:
                jobs[job.batch_file, sharing] = job
            elif all(other.key != model.key for other in earlier.models):
                jobs[job.batch_file, sharing] = replace(earlier, models=(*earlier.models, model))
    return list(jobs.values())


def _jobs_of_model(prepared: PreparedData, series: ModelSeries, workers: int) -> list[Job]:
    """Makes a job for each batch in which the cache lacks any series."""
    run = prepared.run
    model = series.model
    digests = pd.Index(series.digests, dtype=object)
    lacking = ~CachedForecasts(run.cache, model, prepared.cutoff, pa.array(digests, pa.string())).needs_no_fit()
    if not lacking.any():
        return []

    # A model that looks at the other series must be given them all, cached or not.
    needed = lacking | model.dependence.other_series
    batches = _divide(series, np.flatnonzero(needed & ~digests.duplicated()), digests, workers)
    names = [digest("".join(digests[rows])) for rows in batches]
    files = [_batch_file(prepared, series, name) for name in names]
    training_files = tuple(files) if model.dependence.other_series and len(files) > 1 else ()

    jobs = []
    for rows, name, file in zip(batches, names, files, strict=True):
        if not run.store.exists(file):
            _write_batch(prepared, series, file, rows, digests[rows])
        if lacking[rows].any():
            job = Job(
                models=(model,),
                store=run.store,
                calendar=run.inputs.calendar,
                cutoff=prepared.cutoff,
                structure_key=prepared.structure_key,
                batch_name=name,
                batch_file=file,
                series_count=len(rows),
                seconds=model.family.cost(model.spec, len(rows), series.periods),
                training_files=training_files,
            )
            jobs.append(job)
    return jobs


def _divide(series: ModelSeries, rows: Ints, digests: pd.Index, workers: int) -> list[Ints]:
    """Divides these rows into batches, as the model's family asks."""
    model = series.model
    if model.dependence.other_series and not isinstance(model.family, GlobalFamily):
        # The result of a model that is not given the labels must not depend on them through the order of the rows.
        return [rows if model.dependence.labels else rows[digests[rows].argsort()]]
    size = model.family.batch_size(model.spec)
    if size.most is None:
        return [rows[part] for part in in_memory_slices(len(rows), series.periods)]
    count = math.ceil(len(rows) / size.most)
    if size.fewest is not None:
        count = max(count, min(BATCHES_PER_WORKER * workers, len(rows) // size.fewest))
    # Dealing the rows out in turn gives each batch its share of every level.
    return [rows[start::count] for start in range(count)]


def _batch_file(prepared: PreparedData, series: ModelSeries, batch_name: str) -> str:
    """Names a batch's file by its content, so that models which need the same share one."""
    model = series.model
    regressors = [model.dependence.known_regressors, model.dependence.past_regressors]
    content = digest(batch_name, model.spec.adjust, regressors, model.family.context_length(model.spec))
    return prepared.run.scratch_file(prepared.cutoff, f"batch-{content}")


def _write_batch(prepared: PreparedData, series: ModelSeries, file: str, rows: Ints, digests: pd.Index) -> None:
    population = series.population
    structure = population.panel.structure
    dependence = series.model.dependence
    start = max(population.starts.min(), population.values.shape[1] - series.periods)
    columns = {
        "digest": digests,
        "y": population.values[rows][:, start:] + 0.0,  # The digests take -0.0 for 0.0, so the model must too.
        "unique_id": [structure.ids[row] for row in rows],
        "level": [structure.levels[row] for row in rows],
    }
    for name, table in population.known_regressors(dependence).items():
        columns[KNOWN + name] = table[rows][:, start:]
    for name, table in population.past_regressors(dependence).items():
        columns[PAST + name] = table[rows][:, start:]
    for name, labels in population.panel.groups.iloc[rows].items():
        columns[f"{GROUP}{name}"] = labels
    write_arrays(prepared.run.store, file, columns, {"first": rows[0]})
