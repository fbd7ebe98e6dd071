"""The step `score_intervals`: how the intervals would have done in the last backtest window."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.metrics import coverage, scaled_by_actuals
from flowrec.sampling import interval_names
from flowrec.tasks.backtest.scores import BacktestWindow
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.intervals.distribution import Distribution
from flowrec.tasks.intervals.ends import sample_intervals
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import Pair
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.step import Step
from flowrec.updates.engine import LiveState


@dataclass(frozen=True)
class IntervalScores:
    key: Key
    metrics: dict[str, float]  # Such as "coverage_80" and "scaled_crps", overall and with "/level" after them.


@dataclass(frozen=True)
class ScoreIntervals(Step[IntervalScores]):
    name = "score_intervals"

    window: BacktestWindow
    pair: Pair
    distribution: Distribution  # It is calibrated on the windows before this one.

    @property
    def cutoff(self) -> int:
        return self.window.cutoff

    @cached_property
    def key(self) -> Key:
        run = self.window.outcome.run
        inputs = [self.window.candidates.routed_key_of(self.pair), self.distribution.key, self.window.outcome.key]
        settings = [self.pair, run.inputs.settings_key, asdict(run.shortcuts)]
        return make_key(self.name, self.cutoff, __name__, *inputs, settings)

    def cached(self) -> IntervalScores | None:
        metrics = self.window.outcome.run.cache.find(self.key)
        return None if metrics is None else IntervalScores(self.key, metrics)

    def compute(self) -> IntervalScores:
        model, reconciler = self.pair
        candidates = self.window.candidates
        run = candidates.prepared.run
        forecast = candidates.ensemble.read(model)
        live = route(candidates.prepared, reconciler, forecast, candidates.read(self.pair)).live
        actual = self._actual(forecast, live)
        intervals = sample_intervals(self.distribution, reconciler, forecast, live, actual)
        assert intervals.crps is not None

        rows_by_suffix: dict[str, Ints] = {"": np.arange(len(live.structure))}
        rows_by_suffix |= {f"/{level}": rows for level, rows in live.structure.tags.items()}
        metrics = {}
        for suffix, rows in rows_by_suffix.items():
            metrics[f"scaled_crps{suffix}"] = scaled_by_actuals(intervals.crps[rows], actual[rows])
            for percent in run.config.levels:
                low, high = (intervals.ends[end][rows] for end in interval_names(percent))
                metrics[f"coverage_{percent:g}{suffix}"] = coverage(low, high, actual[rows])
        run.cache.write(self.key, record=metrics)
        return IntervalScores(self.key, metrics)

    def _actual(self, forecast: ModelForecast, live: LiveState) -> Floats:
        """Returns what flowed, with NaN where a regressor switched the flow off, as nothing is forecast for then."""
        actual = self.window.outcome.flows(live.structure)
        if forecast.off is not None:
            _, slots = live.view()
            new_slots = live.routing.sheet.size - len(forecast.off)
            off_by_slot = np.pad(forecast.off, ((0, new_slots), (0, 0)))
            actual[off_by_slot[slots]] = np.nan
        return actual
