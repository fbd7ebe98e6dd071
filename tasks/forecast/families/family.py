"""What a family of models is given, and what it must answer.

A family is a group of models that one piece of code fits, such as all of statsforecast's. A new one is a subclass of
`Family` and a line in `registry.FAMILIES`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.structure import Structure
from flowrec.tasks.run.sizing import RESIDUALS

FittedModel = dict[str, np.ndarray]  # What a `GlobalFamily` has learnt, as arrays by name.


@dataclass(frozen=True)
class ModelSpec:
    """One entry of the config's `models`."""

    name: str
    kind: str  # The model's class, such as "AutoETS".
    arguments: dict[str, Any]
    family: str  # The family's name in the registry.
    season: int
    horizon: int
    seed: int
    adjust: bool = False  # It is fitted without the effects of holidays and known regressors, which are then put back.
    kept_residuals: int = RESIDUALS
    largest_series: int | None = None  # It is fitted to this many series, and another model stands in for the rest.


@dataclass(frozen=True)
class Dependence:
    """What a series' forecast depends on, besides its own history, the model's settings and the family's code.

    The cache key is made from this, so a change in whatever is left out here goes unnoticed.
    """

    seed: bool = False
    other_series: bool = False  # The histories of all other series.
    labels: bool = False  # Its id, level and group labels. With `other_series`, also the structure.
    times: bool = False  # The calendar.
    known_regressors: bool = False  # The regressors that are known in advance, and the holidays.
    past_regressors: bool = False


@dataclass(frozen=True)
class BatchSize:
    """How the series of one cutoff are divided into batches, each of which is one call on a worker."""

    # A batch has at most this many series. With None it has as many as fill a block of memory.
    most: int | None = None
    # Batches are cut down towards this size to keep all workers busy. With None they are not.
    fewest: int | None = None


@dataclass(frozen=True)
class Ragged:
    """Series that end together but start at different times. Indexing gives one of them, from its start on."""

    table: Floats  # Of shape (series, periods), with NaN before each series' start.
    starts: Ints  # Each series' first column.

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> Floats:
        return self.table[row, self.starts[row] :]

    def __iter__(self) -> Iterator[Floats]:
        return (self[row] for row in range(len(self)))

    @property
    def lengths(self) -> Ints:
        return self.table.shape[1] - self.starts


@dataclass(frozen=True)
class Batch:
    """Series to forecast. Identical ones come only once, unless the forecast depends on their labels."""

    series: Ragged  # Each runs from its first value to the cutoff, with no gap.
    ids: list[str]
    levels: list[str]
    groups: pd.DataFrame  # Each series' group labels, with None where its parts differ.
    calendar: Calendar
    cutoff: int
    # A family that depends on other series and on labels gets the structure. The batch's series are then consecutive
    # rows of it, from the row `first_row` on.
    structure: Structure | None = None
    known: Mapping[str, Ragged] = field(default_factory=dict)  # These regressors run on through the horizon.
    past: Mapping[str, Ragged] = field(default_factory=dict)  # These end at the cutoff.
    first_row: int = 0

    def times(self, before: int, after: int) -> pd.Index:
        """Returns the times of the last `before` periods of the history, and of the `after` periods that follow."""
        return self.calendar.labels(self.cutoff + 1 + np.arange(-before, after))


@dataclass(frozen=True)
class SeriesForecast:
    """The forecast of a single series, for families that fit one at a time."""

    point: Floats  # Of shape (steps,).
    residuals: Floats  # The actual less the fitted values, ending at the cutoff.
    fallback: str = ""  # The simpler model that stood in, and why.


@dataclass(frozen=True)
class BaseForecast:
    """What a model forecasts for a batch, before any reconciling."""

    point: Floats  # Of shape (series, steps).
    residuals: Floats | None = None  # Of shape (series, periods). They end at the cutoff, and start with NaN if fewer.
    quantiles: Mapping[float, Floats] = field(default_factory=dict)  # By probability, each shaped like `point`.
    fallbacks: Mapping[int, str] = field(default_factory=dict)  # By row: the simpler model that stood in, and why.

    @classmethod
    def of_series(cls, forecasts: Sequence[SeriesForecast]) -> "BaseForecast":
        width = max(1, *(len(forecast.residuals) for forecast in forecasts))
        points = np.array([forecast.point for forecast in forecasts], dtype=float)
        residuals = np.array([right_aligned(forecast.residuals, width) for forecast in forecasts])
        fallbacks = {row: forecast.fallback for row, forecast in enumerate(forecasts) if forecast.fallback}
        return cls(points, residuals, fallbacks=fallbacks)


def right_aligned(values: Floats, width: int) -> Floats:
    """Returns the last `width` values, with NaN in front if there are fewer."""
    aligned = np.full(width, np.nan)
    aligned[max(width - len(values), 0) :] = values[-width:]
    return aligned


class Family(ABC):
    """A family of models. Its instances hold no state, and are sent to the workers with each batch."""

    install_hint = ""  # What to install if the family's library is missing.
    adjusts = False  # The default of its models' `adjust`.
    wants_gpu = False  # Whether its batches go to a worker that has a GPU.

    @abstractmethod
    def kinds(self) -> Collection[str]:
        """Lists the names by which a config asks for its models. There are none if its library is not installed."""

    @abstractmethod
    def validate(self, model: ModelSpec) -> None:
        """Raises if the model's arguments are wrong."""

    @abstractmethod
    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        """Fits the model to the batch's series, and forecasts them."""

    def dependence(self, model: ModelSpec) -> Dependence:
        """Says what a forecast depends on. By default that is only the series' own history."""
        return Dependence()

    def batch_size(self, model: ModelSpec) -> BatchSize:
        """Says how to divide the series. A family that depends on other series gets them all in one batch instead."""
        return BatchSize()

    def cost(self, model: ModelSpec, series: int, periods: int) -> float:
        """Estimates the seconds that a batch takes on one core, or returns infinity for a model that is slow.

        Cheap work is done without starting workers, and a large run may fit a slow model to its largest series only.
        """
        return math.inf

    def context_length(self, model: ModelSpec) -> int | None:
        """Says how many of the last periods the model looks at, or returns None if it looks at all."""
        return None

    def device(self) -> str:
        """Names the device on which this process trains, if that is of interest."""
        return ""


class GlobalFamily(Family):
    """A family that is fitted once to all series, and then predicts them a batch at a time.

    Its `dependence` must include `other_series` and `labels`.
    """

    @abstractmethod
    def shared_settings(self, model: ModelSpec) -> object:
        """Returns a hashable value. Models for which it is equal are fitted together, and predict together."""

    @abstractmethod
    def fit(self, models: Sequence[ModelSpec], batches: Sequence[Batch]) -> FittedModel:
        """Fits the models to all series. Each batch is read when it is asked for, so hold only one at a time."""

    @abstractmethod
    def predict(self, models: Sequence[ModelSpec], fitted: FittedModel, batch: Batch) -> list[BaseForecast]:
        """Returns each model's forecast of the batch."""

    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        fitted = self.fit([model], [batch])
        return self.predict([model], fitted, batch)[0]
