"""What a family of models is given, and what it must answer."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest
from flowrec.structure import Structure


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
class Batch:
    """Series to fit. Identical ones come once, unless the forecast depends on their labels."""

    series: list[Floats]  # each from its first value to the cutoff, with no gap
    ids: list[str]
    levels: list[str]
    groups: pd.DataFrame  # a row for each series; None where its parts differ
    calendar: Calendar
    cutoff: int
    structure: Structure | None = None  # if these are all its series, in its order
    # For each series, from its first value; those that are known in advance, on through the horizon.
    known: dict[str, list[Floats]] = field(default_factory=dict)
    past: dict[str, list[Floats]] = field(default_factory=dict)

    def times(self, before: int, after: int) -> pd.Index:
        """The last `before` periods of the history, and the `after` that follow."""
        return self.calendar.labels(self.cutoff + 1 + np.arange(-before, after))


@dataclass(frozen=True)
class Fit:
    forecast: Floats
    residuals: Floats  # actual less fitted, ending at the cutoff
    fallback: str = ""  # the simpler model that stood in, and why


class Family(ABC):
    missing = ""  # what to install, if the family's library is not there
    adjusts = False  # the default of its models' `adjust`
    gpu = False  # whether it goes to a worker that has one

    @abstractmethod
    def kinds(self) -> Collection[str]:
        """The names by which a config asks for its models; none if it is not installed."""

    @abstractmethod
    def validate(self, model: Spec) -> None:
        """Raises if the arguments are wrong."""

    @abstractmethod
    def dependence(self, model: Spec) -> Dependence: ...

    @abstractmethod
    def fit(self, model: Spec, batch: Batch) -> list[Fit]: ...

    def instant(self, model: Spec) -> bool:
        """Whether a series takes well under a millisecond, so that small batches would be all overhead."""
        return False

    def device(self) -> str:
        """Where this process trains, if that is of interest."""
        return ""


def parameters(kind: type) -> set[str]:
    found = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
    return {one.name for one in found if one.kind is not one.VAR_KEYWORD} - {"self"}


def require_known(arguments: Any, known: set[str], kind: str) -> None:
    for key in arguments:
        if key not in known:
            raise InputError(f"{kind} takes no argument {key!r} here{nearest(key, known)}")
