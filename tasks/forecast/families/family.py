"""What a family of models is given, and what it must answer."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest
from flowrec.structure import Structure
from flowrec.tasks.prepare.prepared import RESIDUALS

Lesson = dict[str, np.ndarray]  # what a `Learner` has learnt


@dataclass(frozen=True)
class Spec:
    """One entry of the config's `models`."""

    name: str
    kind: str
    arguments: dict[str, Any]
    family: str
    season: int
    horizon: int
    seed: int
    adjust: bool = False  # it is fitted without the effects of holidays and known regressors, which are then put back
    residuals: int = RESIDUALS  # the most that it keeps for a series
    largest: int | None = None  # it is fitted to this many series only, and another model stands in for the rest


@dataclass(frozen=True)
class Dependence:
    """What a forecast depends on, besides its series' history, kind, arguments, season and horizon.

    The cache key is made from this, so whatever is left out here is not noticed when it changes.
    """

    libraries: tuple[str, ...] = ()
    recipe: int = 1  # raised whenever the family's code alters its forecasts
    seed: bool = False
    others: bool = False  # the histories of all other series, which then come in one batch
    labels: bool = False  # ids, levels and group labels; with `others`, also the structure
    times: bool = False  # the calendar
    known: bool = False  # the regressors that are known in advance, and the holidays
    past: bool = False  # the other regressors


@dataclass(frozen=True)
class Ragged:
    """Rows that end together, as a table with NaN before their starts. Each reads as an array from its start on."""

    table: Floats
    starts: Ints

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> Floats:
        return self.table[row, self.starts[row] :]

    def __iter__(self) -> Iterator[Floats]:
        return map(self.__getitem__, range(len(self)))

    @property
    def lengths(self) -> Ints:
        return self.table.shape[1] - self.starts


@dataclass(frozen=True)
class Batch:
    """Series to fit. Identical ones come once, unless the forecast depends on their labels."""

    series: Ragged  # each from its first value to the cutoff, with no gap
    ids: list[str]
    levels: list[str]
    groups: pd.DataFrame  # a row for each series; None where its parts differ
    calendar: Calendar
    cutoff: int
    structure: Structure | None = None  # if these are its series from the `first` on, in its order
    # For each series, from its first value; those that are known in advance, on through the horizon.
    known: Mapping[str, Ragged] = field(default_factory=dict)
    past: Mapping[str, Ragged] = field(default_factory=dict)
    first: int = 0

    def times(self, before: int, after: int) -> pd.Index:
        """The last `before` periods of the history, and the `after` that follow."""
        return self.calendar.labels(self.cutoff + 1 + np.arange(-before, after))


@dataclass(frozen=True)
class Fit:
    forecast: Floats
    residuals: Floats  # actual less fitted, ending at the cutoff
    fallback: str = ""  # the simpler model that stood in, and why


@dataclass(frozen=True)
class Fits:
    """A row for each series. Residuals have NaN in front where they are fewer."""

    forecasts: Floats
    residuals: Floats
    fallbacks: list[str]

    @classmethod
    def of(cls, fits: "Fits | list[Fit]") -> "Fits":
        if isinstance(fits, Fits):
            return fits
        width = max(1, *(len(one.residuals) for one in fits))
        found = cls(np.zeros((len(fits), len(fits[0].forecast))), np.zeros((len(fits), width)), [""] * len(fits))
        for row, one in enumerate(fits):
            found.put(row, one)
        return found

    def put(self, row: int, fit: Fit) -> None:
        width = self.residuals.shape[1]
        self.forecasts[row], self.residuals[row], self.fallbacks[row] = fit.forecast, np.nan, fit.fallback
        self.residuals[row, max(width - len(fit.residuals), 0) :] = fit.residuals[-width:]


class Family(ABC):
    missing = ""  # what to install, if the family's library is not there
    adjusts = False  # the default of its models' `adjust`
    gpu = False  # whether it goes to a worker that has one
    vectorised = False  # whether it fits a batch's series all at once, so that small batches would be all overhead

    @abstractmethod
    def kinds(self) -> Collection[str]:
        """The names by which a config asks for its models; none if it is not installed."""

    @abstractmethod
    def validate(self, model: Spec) -> None:
        """Raises if the arguments are wrong."""

    @abstractmethod
    def dependence(self, model: Spec) -> Dependence: ...

    @abstractmethod
    def fit(self, model: Spec, batch: Batch) -> Fits | list[Fit]: ...

    def seconds(self, model: Spec, series: int, periods: int) -> float:
        """Roughly what a fit takes on one core, if that can be told. It only decides where the work is done."""
        return math.inf

    def reach(self, model: Spec) -> int | None:
        """How many of the last periods it looks at, if not at all."""
        return None

    def device(self) -> str:
        """Where this process trains, if that is of interest."""
        return ""


class Learner(Family):
    """Learns once from all series, and then forecasts any block of them. It depends on `others` and `labels`."""

    vectorised = True

    @abstractmethod
    def common(self, model: Spec) -> object:
        """Models for which this is equal are learnt and applied together."""

    @abstractmethod
    def learn(self, models: Sequence[Spec], batches: Sequence[Batch]) -> Lesson:
        """Each batch is read when it is asked for, so hold one at a time."""

    @abstractmethod
    def apply(self, models: Sequence[Spec], lesson: Lesson, batch: Batch) -> list[Fits]: ...

    def fit(self, model: Spec, batch: Batch) -> Fits:
        return self.apply([model], self.learn([model], [batch]), batch)[0]


def parameters(kind: type) -> set[str]:
    found = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
    return {one.name for one in found if one.kind is not one.VAR_KEYWORD} - {"self"}


def require_count(arguments: Mapping[str, Any], key: str) -> None:
    if type(count := arguments.get(key, 1)) is not int or count < 1:
        raise InputError(f"`{key}` must be a whole number above zero, not {count!r}")


def require_known(arguments: Any, known: set[str], kind: str) -> None:
    for key in arguments:
        if key not in known:
            raise InputError(f"{kind} takes no argument {key!r} here{nearest(key, known)}")
