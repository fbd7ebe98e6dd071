"""The rule by which one of several pairs is chosen from their backtest errors."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.metrics import pooled
from flowrec.selection import choose
from flowrec.tasks.backtest.scores import summary
from flowrec.tasks.config.schema import Config

FAVOURITE = 0  # The first pair is published unless another is clearly better.


@dataclass(frozen=True)
class Selector:
    """Chooses among pairs, which it knows by their index."""

    config: Config
    levels: list[str]
    cutoffs: list[int]  # Of the windows, oldest first.
    error_sums: Floats  # Of shape (pairs, windows, levels, steps, sums).
    reluctance: float = 1.0  # This multiplies the config's `selection.caution`.

    def pick(self, windows: list[int]) -> int:
        """Chooses a pair by the windows with these indices."""
        if not windows:
            return FAVOURITE
        caution = self.config.selection.caution
        if not caution:
            pooled_scores = [self._score(sums[windows]) for sums in self.error_sums]
            return int(np.nan_to_num(pooled_scores, nan=np.inf).argmin())
        scores = np.array([[self._score(sums[window]) for window in windows] for sums in self.error_sums])
        return choose(scores, FAVOURITE, caution * self.reluctance, self._overlap())

    def _overlap(self) -> float:
        """Counts how many windows cover each period, since those are not independent evidence."""
        if len(self.cutoffs) < 2:
            return 1.0
        step = self.cutoffs[1] - self.cutoffs[0]
        return max(self.config.horizon / step, 1.0)

    def _score(self, sums: Floats) -> float:
        """Returns the selection's metric, over all series or as a weighted mean of the levels."""
        selection = self.config.selection
        if not selection.weights:
            return pooled(sums, selection.metric)
        weights = np.array([selection.weights.get(level, 0.0) for level in self.levels])
        scores = np.array([pooled(sums[..., index, :, :], selection.metric) for index in range(len(self.levels))])
        counted = ~np.isnan(scores) & (weights > 0)
        return float(np.average(scores[counted], weights=weights[counted])) if counted.any() else np.nan

    def held_out(self) -> dict[str, float]:
        """Returns the accuracy of choosing: each window counts with the pair that earlier windows would have chosen."""
        chosen_sums = []
        for window, cutoff in enumerate(self.cutoffs):
            ended = [index for index, other in enumerate(self.cutoffs) if other + self.config.horizon <= cutoff]
            chosen_sums.append(self.error_sums[self.pick(ended), window])
        return summary(np.array(chosen_sums), self.levels) if chosen_sums else {}

    def reason(self, chosen: int) -> str:
        """Says in words why this pair is published."""
        metric = self.config.selection.metric.upper()
        if len(self.error_sums) == 1:
            pin = self.config.publish
            return "it is pinned" if pin.model or pin.reconciler else "the only candidate that may be published"
        if not self.cutoffs:
            return "there is no backtest to choose by"
        if not self.config.selection.caution:
            return f"it has the lowest backtest {metric}"
        if chosen != FAVOURITE:
            return f"it has the lowest {metric} of those that clearly beat the default choice"
        return f"it is the default choice, and no other has a clearly lower {metric}"
