"""Chooses the pair to publish, by its backtest scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.metrics import METRICS, pooled
from flowrec.selection import choose
from flowrec.tasks.config.schema import Config


def summary(sums: Floats, levels: Sequence[str]) -> dict[str, float]:
    """Each metric overall, and as `metric/level`. `sums` ends in the axes level × step × sum."""
    found = {metric: pooled(sums, metric) for metric in METRICS}
    for k, level in enumerate(levels):
        found |= {f"{metric}/{level}": pooled(sums[..., k, :, :], metric) for metric in METRICS}
    return found


@dataclass(frozen=True)
class Selector:
    config: Config
    levels: list[str]
    cutoffs: list[int]
    sums: Floats  # candidate × window × level × step × sum
    reluctance: float = 1.0

    def _score(self, sums: Floats) -> float:
        selection = self.config.selection
        if not selection.weights:
            return pooled(sums, selection.metric)
        weights = np.array([selection.weights.get(level, 0.0) for level in self.levels])
        scores = np.array([pooled(sums[..., k, :, :], selection.metric) for k in range(len(self.levels))])
        known = ~np.isnan(scores) & (weights > 0)
        return float(np.average(scores[known], weights=weights[known])) if known.any() else np.nan

    def pick(self, windows: list[int]) -> int:
        if not windows:
            return 0
        if not self.config.selection.caution:
            return int(np.nan_to_num([self._score(sums[windows]) for sums in self.sums], nan=np.inf).argmin())
        scores = np.array([[self._score(sums[window]) for window in windows] for sums in self.sums])
        step = self.cutoffs[1] - self.cutoffs[0] if len(self.cutoffs) > 1 else self.config.horizon
        return choose(scores, 0, self.config.selection.caution * self.reluctance, max(self.config.horizon / step, 1.0))

    def held_out(self) -> dict[str, float]:
        """Each window is scored with the choice that the windows ending before it would have made."""
        picked = []
        for window, cutoff in enumerate(self.cutoffs):
            earlier = [k for k, other in enumerate(self.cutoffs) if other + self.config.horizon <= cutoff]
            picked.append(self.sums[self.pick(earlier), window])
        return summary(np.array(picked), self.levels) if picked else {}

    def reason(self, chosen: int) -> str:
        metric = self.config.selection.metric.upper()
        if len(self.sums) == 1:
            pin = self.config.publish
            return "it is pinned" if pin.model or pin.reconciler else "the only candidate that may be published"
        if not self.cutoffs:
            return "there is no backtest to choose by"
        if not self.config.selection.caution:
            return f"it has the lowest backtest {metric}"
        if chosen:
            return f"it has the lowest {metric} of those that clearly beat the default choice"
        return f"it is the default choice, and no other has a clearly lower {metric}"
