"""The steps `fit` and `fit_global`: a worker reads batches from scratch files, and caches their forecasts."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.solvers.threads import serial_blas
from flowrec.tasks.forecast.cached_forecasts import write_batch_forecast
from flowrec.tasks.forecast.families.family import BaseForecast, Batch, FittedModel, GlobalFamily, Ragged
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.run.cache import Cache, Key
from flowrec.tasks.run.structures import cached_structure
from flowrec.tasks.store.arrays import read_arrays
from flowrec.tasks.store.files import Store, digest

# The columns of a batch's file have these prefixes before the names that the user gave.
KNOWN = "known:"
PAST = "past:"
GROUP = "group:"


@dataclass(frozen=True)
class Job:
    """One batch of series that the cache lacks."""

    models: tuple[Model, ...]  # There are several only if they are of one global family, and are fitted together.
    store: Store
    calendar: Calendar
    cutoff: int
    structure_key: Key
    batch_name: str  # A digest of the batch's series, which names its entry in the cache.
    batch_file: str
    series_count: int
    seconds: float  # The family's estimate.
    # If a global model's series fill several batches, these are the files of them all. `fit_global` then runs first.
    training_files: tuple[str, ...] = ()

    @property
    def fitted_model_file(self) -> str:
        model_keys = [model.key for model in self.models]
        return f"{self.training_files[0]}.{digest(model_keys, self.training_files)}.npz"


def fit_global(job: Job) -> str:
    """Fits the job's global models to all their batches, for the jobs that then predict one batch each.

    Like `fit`, it returns the device that it ran on.
    """
    family = job.models[0].family
    assert isinstance(family, GlobalFamily)
    # Trees magnify a last digit, so none may depend on how many threads this process has.
    with serial_blas():
        fitted: dict[str, Any] = family.fit([model.spec for model in job.models], _TrainingBatches(job))
    content = io.BytesIO()
    np.savez(content, **fitted)
    job.store.write(job.fitted_model_file, content.getbuffer())
    return family.device()


def fit(job: Job) -> str:
    """Forecasts one batch with each of the job's models. Returns the device that it ran on, if that is of interest."""
    batch, digests = _read_batch(job, job.batch_file)
    for model, forecast in zip(job.models, _forecast(job, batch), strict=True):
        write_batch_forecast(Cache(job.store), model, job.cutoff, job.batch_name, digests, forecast)
    return job.models[0].family.device()


def _forecast(job: Job, batch: Batch) -> list[BaseForecast]:
    family = job.models[0].family
    specs = [model.spec for model in job.models]
    if not isinstance(family, GlobalFamily):
        return [family.forecast(specs[0], batch)]
    with serial_blas():
        if job.training_files:
            fitted = _read_fitted_model(job.store, job.fitted_model_file)
        else:
            fitted = family.fit(specs, [batch])
        return family.predict(specs, fitted, batch)


@lru_cache(maxsize=1)
def _read_fitted_model(store: Store, file: str) -> FittedModel:
    return dict(np.load(io.BytesIO(store.read(file))))


@dataclass(frozen=True)
class _TrainingBatches(Sequence[Batch]):
    """All batches of a global model. Each is read only when it is asked for."""

    job: Job

    def __len__(self) -> int:
        return len(self.job.training_files)

    def __getitem__(self, index: Any) -> Any:
        batch, _ = _read_batch(self.job, self.job.training_files[index])
        return batch


def _read_batch(job: Job, file: str) -> tuple[Batch, Sequence[str]]:
    """Returns the batch that `batching` wrote, and the digest of each of its series."""
    columns, record = read_arrays(job.store, file)
    starts = np.isnan(columns["y"]).argmin(axis=1)

    def with_prefix(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): column for name, column in columns.items() if name.startswith(prefix)}

    dependence = job.models[0].dependence
    needs_structure = dependence.other_series and dependence.labels
    batch = Batch(
        series=Ragged(columns["y"], starts),
        ids=columns["unique_id"].tolist(),
        levels=columns["level"].tolist(),
        groups=pd.DataFrame(with_prefix(GROUP), index=range(len(starts))),
        calendar=job.calendar,
        cutoff=job.cutoff,
        structure=cached_structure(Cache(job.store), job.structure_key) if needs_structure else None,
        known={name: _from_starts(table, starts) for name, table in with_prefix(KNOWN).items()},
        past={name: _from_starts(table, starts) for name, table in with_prefix(PAST).items()},
        first_row=record["first"],
    )
    return batch, columns["digest"]


def _from_starts(regressor: Floats, starts: Ints) -> Ragged:
    """Hides a regressor's values from before each series' start, which the series' digest does not cover."""
    before_start = np.arange(regressor.shape[1]) < starts[:, None]
    return Ragged(np.where(before_start, np.nan, regressor), starts)
