"""Scores every model × reconciler on the backtest windows, and chooses the one to publish."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import FlowRecError
from flowrec.metrics import METRICS, error_sums, pooled
from flowrec.selection import choose
from tasks.config.schema import Config
from tasks.forecast import Plan
from tasks.progress import warn
from tasks.reconcile import BASE, Pair, read_outcome
from tasks.stage import read_stage


@dataclass(frozen=True)
class Evaluation:
    chosen: Pair
    reason: str
    scores: dict[Pair, dict[str, Any]]
    held_out: dict[str, float]  # the accuracy of choosing, on windows that had no part in their choice
    failures: list[str]


def summary(sums: Floats, levels: Sequence[str]) -> dict[str, float]:
    """Each metric overall, and as `metric/level`. `sums` ends in the axes level × step × sum."""
    found = {metric: pooled(sums, metric) for metric in METRICS}
    for k, level in enumerate(levels):
        found |= {f"{metric}/{level}": pooled(sums[..., k, :, :], metric) for metric in METRICS}
    return found


def evaluate(plan: Plan, failed: dict[Pair, str]) -> Evaluation:
    run, config = plan.run, plan.run.config
    failures = [*plan.failures, *(f"{model} × {name} failed: {why}" for (model, name), why in failed.items())]
    for text in failures[len(plan.failures) :]:
        warn(text)
    pairs = [(m, name) for m in plan.candidates for name in (BASE, *config.reconcilers) if (m, name) not in failed]
    final = read_stage(run, run.cutoff)
    levels, scores = list(final.structure.tags), {}
    for pair in pairs:
        scores[pair] = {key: value for key, value in vars(read_outcome(plan, final, pair)).items() if key != "values"}
    sums = {pair: np.zeros((len(run.windows), len(levels), config.horizon, 5)) for pair in pairs}
    for window, cutoff in enumerate(run.windows):
        stage = read_stage(run, cutoff)
        rows = {level: stage.structure.tags.get(level, np.zeros(0, int)) for level in levels}
        for pair in pairs:
            outcome = read_outcome(plan, stage, pair)
            sums[pair][window] = error_sums(outcome.values, stage.actual, stage.scale, rows)
            scores[pair]["incoherence"] = max(scores[pair]["incoherence"], outcome.incoherence)
    for pair, table in sums.items():
        scores[pair]["metrics"] = summary(table, levels)
        scores[pair]["windows"] = [summary(window, levels) for window in table]
        scores[pair]["steps"] = {m: [pooled(table[:, :, k], m) for k in range(config.horizon)] for m in METRICS}
        scores[pair]["window_steps"] = [[pooled(one[:, k], "rmse") for k in range(config.horizon)] for one in table]

    eligible = _eligible(config, pairs, failures)
    selector = Selector(config, levels, run.windows, np.array([sums[pair] for pair in eligible]))
    chosen = selector.pick(list(range(len(run.windows))))
    return Evaluation(eligible[chosen], selector.reason(chosen), scores, selector.held_out(), failures)


def _eligible(config: Config, pairs: list[Pair], failures: list[str]) -> list[Pair]:
    """The pairs that may be published, the favourite first. A pin that failed gives way to the others."""
    pin, eligible = config.publish, [pair for pair in pairs if pair[1] != BASE]
    if not eligible:
        raise FlowRecError("\n".join(["nothing could be published", *failures]))
    for k, name in enumerate((pin.model, pin.reconciler)):
        if name and not any(pair[k] == name for pair in eligible):
            warn(f"{name} is pinned but failed, so another is published")
        eligible = [pair for pair in eligible if pair[k] == name] or eligible
    # Without a backtest the first model is published, unless the models are the default set.
    combine = config.backtest.windows or config.default_models
    return sorted(eligible, key=lambda pair: pair[0] in config.models) if combine else eligible


@dataclass(frozen=True)
class Selector:
    config: Config
    levels: list[str]
    cutoffs: list[int]
    sums: Floats  # candidate × window × level × step × sum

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
        return choose(scores, 0, self.config.selection.caution, max(self.config.horizon / step, 1.0))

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
            return (
                "it is pinned" if self.config.publish.model or self.config.publish.reconciler else "the only candidate"
            )
        if not self.cutoffs:
            return "there is no backtest to choose by"
        if not self.config.selection.caution:
            return f"it has the lowest backtest {metric}"
        if chosen:
            return f"it has the lowest {metric} of those that clearly beat the default choice"
        return f"it is the default choice, and no other has a clearly lower {metric}"
