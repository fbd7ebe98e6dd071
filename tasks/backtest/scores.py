"""The step `score`: how far each pair's forecast was off in one backtest window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.metrics import METRICS, error_sums, pooled
from flowrec.tasks.prepare.actuals import Outcome
from flowrec.tasks.reconcile.candidates import ReconciledForecasts
from flowrec.tasks.reconcile.routing import routed_bounds
from flowrec.tasks.reconcile.settings import BASE, Pair
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.step import Step
from flowrec.tasks.run.structures import rows_among


@dataclass(frozen=True)
class BacktestWindow:
    """The candidates of an earlier cutoff, and what then flowed."""

    candidates: ReconciledForecasts
    outcome: Outcome

    @property
    def cutoff(self) -> int:
        return self.candidates.prepared.cutoff


@dataclass(frozen=True)
class PairScore:
    error_sums: Floats  # Of shape (levels, steps, sums), as `flowrec.metrics.error_sums` gives them.
    incoherence: float


@dataclass(frozen=True)
class WindowScores:
    key: Key
    window: BacktestWindow
    by_pair: dict[Pair, PairScore]  # A pair that failed in this window is not among them.


@dataclass(frozen=True)
class ScoreWindow(Step[WindowScores]):
    name = "score"

    window: BacktestWindow
    latest: ReconciledForecasts  # The candidates of the run's own cutoff. A pair that failed there is not scored.

    @property
    def cutoff(self) -> int:
        return self.window.cutoff

    @cached_property
    def pairs(self) -> list[Pair]:
        candidates = self.window.candidates
        return [pair for pair in candidates.pairs if not (candidates.has_failed(pair) or self.latest.has_failed(pair))]

    @cached_property
    def key(self) -> Key:
        forecasts = [self.window.candidates.routed_key_of(pair) for pair in self.pairs]
        return make_key(self.name, self.cutoff, __name__, self.window.outcome.key, *forecasts)

    def cached(self) -> WindowScores | None:
        record = self.latest.prepared.run.cache.find(self.key)
        return None if record is None else self._result(record)

    def compute(self) -> WindowScores:
        """Scores the routed forecasts, by the levels that the run's own cutoff has."""
        prepared = self.window.candidates.prepared
        structure = routed_bounds(prepared, BASE).structure if prepared.changes else prepared.structure
        no_rows = np.zeros(0, int)
        rows_by_level = {level: structure.tags.get(level, no_rows) for level in self.latest.prepared.structure.tags}
        actual = self.window.outcome.flows(structure)
        # A series that an event has made has no history, and so no unit for MASE.
        history_rows = rows_among(prepared.structure, structure)
        scale = np.where(history_rows < 0, np.nan, prepared.scale[history_rows])

        record: dict[str, Any] = {"error_sums": [], "incoherence": []}
        for pair in self.pairs:
            forecast = self.window.candidates.read_routed(pair)
            record["error_sums"].append(error_sums(forecast, actual, scale, rows_by_level))
            record["incoherence"].append(structure.incoherence(forecast))
        prepared.run.cache.write(self.key, record=record)
        return self._result(record)

    def _result(self, record: dict[str, Any]) -> WindowScores:
        rows = zip(self.pairs, record["error_sums"], record["incoherence"], strict=True)
        by_pair = {pair: PairScore(np.array(sums, float), incoherence) for pair, sums, incoherence in rows}
        return WindowScores(self.key, self.window, by_pair)


def summary(sums: Floats, levels: Sequence[str]) -> dict[str, float]:
    """Returns each metric overall, and as `metric/level`. The last axes of `sums` are (levels, steps, sums)."""
    metrics = {metric: pooled(sums, metric) for metric in METRICS}
    for index, level in enumerate(levels):
        metrics |= {f"{metric}/{level}": pooled(sums[..., index, :, :], metric) for metric in METRICS}
    return metrics
