"""What reconciling across time gains over plain summing, at each frequency, in the backtest windows."""

from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError, SolverError
from flowrec.tasks.backtest.scores import BacktestWindow
from flowrec.tasks.backtest.selection import Selection
from flowrec.tasks.export.periods import sum_over_periods
from flowrec.tasks.reconcile.across_time import across_time
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import Pair


@dataclass(frozen=True)
class FrequencyScore:
    """The chosen pair's errors at one frequency. They are NaN if no window holds the end of one of its periods."""

    freq: str
    rmse: float
    summed_rmse: float  # The same for the forecast that was not reconciled across time.
    mae: float
    summed_mae: float


@dataclass
class _ErrorTally:
    squares: float = 0.0
    sizes: float = 0.0
    count: int = 0

    def add(self, errors: Floats) -> None:
        self.squares += float(np.nansum(errors**2))
        self.sizes += float(np.nansum(np.abs(errors)))
        self.count += int((~np.isnan(errors)).sum())

    @property
    def rmse(self) -> float:
        return (self.squares / self.count) ** 0.5 if self.count else np.nan

    @property
    def mae(self) -> float:
        return self.sizes / self.count if self.count else np.nan


def score_frequencies(selection: Selection) -> tuple[list[FrequencyScore], list[str]]:
    """Returns the score of each frequency, the finest first, and a warning for each window that was left out."""
    run = selection.candidates.prepared.run
    frequencies = [run.config.freq, *run.config.temporal]
    joint = [_ErrorTally() for _ in frequencies]
    summed = [_ErrorTally() for _ in frequencies]
    warnings = []
    for window in selection.windows:
        try:
            joint_errors, summed_errors = _errors(window, selection.chosen)
        except (InputError, SolverError) as error:
            as_of = run.inputs.calendar.text(window.cutoff)
            warnings.append(f"the window as of {as_of} is not scored across time: {error}")
            continue
        for tallies, errors in ((joint, joint_errors), (summed, summed_errors)):
            tallies[0].add(errors)
            for tally, coarser in zip(tallies[1:], run.inputs.coarser, strict=True):
                tally.add(sum_over_periods(errors, coarser, window.cutoff))
    scores = [
        FrequencyScore(freq, with_time.rmse, without.rmse, with_time.mae, without.mae)
        for freq, with_time, without in zip(frequencies, joint, summed, strict=True)
    ]
    return scores, warnings


def _errors(window: BacktestWindow, pair: Pair) -> tuple[Floats, Floats]:
    """Returns a pair's errors with and without reconciling across time, both of shape (series, steps)."""
    model, reconciler = pair
    ensemble = window.candidates.ensemble
    forecast = ensemble.read(model)
    joint, _ = across_time(ensemble.members.training, reconciler, forecast)
    live = route(ensemble.prepared, reconciler, replace(forecast, values=joint), joint).live
    actual = window.outcome.flows(live.structure)
    return live.values - actual, window.candidates.read_routed(pair) - actual
