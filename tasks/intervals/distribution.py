"""The step `describe_errors`, and the distribution of a forecast's errors that is calibrated on its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.calibration import ErrorDistribution, Window, calibrate
from flowrec.error_features import ErrorFeatures
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.actuals import Outcome
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.candidates import ReconciledForecasts
from flowrec.tasks.reconcile.settings import Pair
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.step import Step
from flowrec.tasks.run.structures import rows_among

ERRORS = "errors"  # A window's entry has this column beside the features.


@dataclass(frozen=True)
class CutoffErrors:
    """The features that foretell the size of each series' errors at a cutoff; for a window, also those errors."""

    key: Key
    prepared: PreparedData

    def read(self) -> tuple[ErrorFeatures, Floats | None]:
        """Returns the features, and a window's errors, of shape (series, steps)."""
        columns = self.prepared.run.cache.read(self.key)
        errors = columns.pop(ERRORS, None)
        return ErrorFeatures(**columns), errors


@dataclass(frozen=True)
class DescribeErrors(Step[CutoffErrors]):
    name = "describe_errors"

    candidates: ReconciledForecasts
    pair: Pair
    outcome: Outcome | None  # The run's own cutoff has none yet.

    @property
    def cutoff(self) -> int:
        return self.candidates.prepared.cutoff

    @cached_property
    def key(self) -> Key:
        outcome_key = self.outcome.key if self.outcome else None
        season = self.candidates.prepared.run.config.season
        return make_key("errors", self.cutoff, __name__, self.candidates.key_of(self.pair), outcome_key, season)

    def cached(self) -> CutoffErrors | None:
        prepared = self.candidates.prepared
        return CutoffErrors(self.key, prepared) if prepared.run.cache.has(self.key) else None

    def compute(self) -> CutoffErrors:
        prepared = self.candidates.prepared
        model, _ = self.pair
        forecast = self.candidates.ensemble.read(model)
        point = self.candidates.read(self.pair)
        filled = prepared.filled
        known_history = np.where(filled, np.nan, prepared.history)
        features = ErrorFeatures.of(point, known_residuals(filled, forecast), known_history, prepared.run.config.season)
        columns = dict(vars(features))
        if self.outcome:
            columns[ERRORS] = self.outcome.demand(prepared.structure) - point
            if forecast.off is not None:  # A flow that was known to be switched off says nothing of the model.
                columns[ERRORS][forecast.off] = np.nan
        prepared.run.cache.write(self.key, columns)
        return CutoffErrors(self.key, prepared)


def known_residuals(filled: Mask, forecast: ModelForecast) -> Floats:
    """Returns the recent residuals, with NaN where the history's value only stands in for an unknown one."""
    width = min(forecast.residuals.shape[1], filled.shape[1])
    return np.where(filled[:, -width:], np.nan, forecast.residuals[:, -width:])


@dataclass(frozen=True)
class Distribution:
    """The distribution of the chosen pair's errors at one cutoff."""

    target: CutoffErrors
    windows: list[CutoffErrors]  # Only those whose horizon had passed by the target's cutoff.

    @classmethod
    def at(cls, cutoff: int, described: Sequence[CutoffErrors]) -> "Distribution":
        (target,) = (errors for errors in described if errors.prepared.cutoff == cutoff)
        horizon = target.prepared.run.config.horizon
        return cls(target, [errors for errors in described if errors.prepared.cutoff + horizon <= cutoff])

    @property
    def key(self) -> Key:
        window_keys = [window.key for window in self.windows]
        return make_key("distribution", self.target.prepared.cutoff, __name__, self.target.key, *window_keys)

    def calibrated(self) -> ErrorDistribution:
        """Learns from the windows how the errors follow the features, and applies that to the target's."""
        structure = self.target.prepared.structure
        earlier = []
        for window in self.windows:
            features, errors = window.read()
            assert errors is not None
            earlier.append(Window(features, errors, rows_among(structure, window.prepared.structure)))
        target_features, _ = self.target.read()
        return calibrate(target_features, earlier)
