"""The step `select`: sums up each pair's scores, and chooses the pair to publish."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.metrics import METRICS, pooled
from flowrec.tasks.backtest.eligibility import eligible_pairs
from flowrec.tasks.backtest.scores import BacktestWindow, WindowScores, summary
from flowrec.tasks.backtest.selector import Selector
from flowrec.tasks.forecast.ensemble import BLEND
from flowrec.tasks.progress import warn
from flowrec.tasks.reconcile.candidates import ReconciledForecasts
from flowrec.tasks.reconcile.settings import Pair
from flowrec.tasks.reconcile.single_pair import Report
from flowrec.tasks.run.cache import Key
from flowrec.tasks.run.context import Run

SUM_COUNT = 5  # `flowrec.metrics.error_sums` keeps this many sums for each level and step.
# The blend has already weighed the windows' evidence, and scores worst in the first, where it had none. So another
# pair must beat it by more than it would have to beat a single model.
BLEND_RELUCTANCE = 2.0


@dataclass(frozen=True)
class Selection:
    """The pair to publish, and how all pairs did."""

    candidates: ReconciledForecasts  # Those of the run's own cutoff.
    chosen: Pair
    reason: str
    scores: dict[Pair, dict[str, Any]]  # Each pair's record for the manifest.
    held_out: dict[str, float]  # The accuracy of choosing, on windows that had no part in their choice.
    failures: list[str]  # One line for each model and pair that the run does without.
    windows: list[BacktestWindow]  # Those in which the chosen pair was scored.

    @property
    def key(self) -> Key:
        """Returns the key of the chosen forecast."""
        return self.candidates.routed_key_of(self.chosen)


def select(candidates: ReconciledForecasts, scores: Sequence[WindowScores], model_failures: list[str]) -> Selection:
    """Chooses among the candidates of the run's own cutoff, by their scores in the windows."""
    run = candidates.prepared.run
    pair_failures = _describe_failures(run, [*(scored.window.candidates for scored in scores), candidates])
    for text in pair_failures:
        warn(text)
    failures = [*model_failures, *pair_failures]

    levels = list(candidates.prepared.structure.tags)
    pairs = [pair for pair in candidates.pairs if not candidates.has_failed(pair)]
    sums = {pair: _error_sums(pair, scores, len(levels), run.config.horizon) for pair in pairs}
    records = {pair: _record(_worst_report(pair, candidates, scores), sums[pair], levels) for pair in pairs}

    # Rivals are compared in the windows that the favourite has, and one that lacks any of those is out.
    eligible = eligible_pairs(candidates, pairs, failures)
    favourite = eligible[0]
    compared = [index for index, scored in enumerate(scores) if favourite in scored.by_pair]
    rivals = [pair for pair in eligible if all(pair in scores[index].by_pair for index in compared)]
    selector = Selector(
        config=run.config,
        levels=levels,
        cutoffs=[scores[index].window.cutoff for index in compared],
        error_sums=np.array([sums[pair][compared] for pair in rivals]),
        reluctance=BLEND_RELUCTANCE if favourite[0] == BLEND else 1.0,
    )
    winner = selector.pick(list(range(len(compared))))
    chosen = rivals[winner]
    windows = [scored.window for scored in scores if chosen in scored.by_pair]
    return Selection(candidates, chosen, selector.reason(winner), records, selector.held_out(), failures, windows)


def _error_sums(pair: Pair, scores: Sequence[WindowScores], level_count: int, horizon: int) -> Floats:
    """Stacks a pair's sums to the shape (windows, levels, steps, sums). A window in which it failed counts nothing."""
    sums = np.zeros((len(scores), level_count, horizon, SUM_COUNT))
    for index, scored in enumerate(scores):
        if pair in scored.by_pair:
            sums[index] = scored.by_pair[pair].error_sums
    return sums


def _worst_report(pair: Pair, candidates: ReconciledForecasts, scores: Sequence[WindowScores]) -> Report:
    """Returns a pair's report of the run's own cutoff, with the largest incoherence of any cutoff."""
    report = candidates.report(pair)
    in_windows = [scored.by_pair[pair].incoherence for scored in scores if pair in scored.by_pair]
    return replace(report, incoherence=max([report.incoherence, *in_windows]))


def _record(report: Report, sums: Floats, levels: list[str]) -> dict[str, Any]:
    """Lays out a pair's scores as the manifest keeps them: overall, by window, by step, and by both."""
    steps = range(sums.shape[2])
    return asdict(report) | {
        "metrics": summary(sums, levels),
        "windows": [summary(window, levels) for window in sums],
        "steps": {metric: [pooled(sums[:, :, step], metric) for step in steps] for metric in METRICS},
        "window_steps": [[pooled(window[:, step], "rmse") for step in steps] for window in sums],
    }


def _describe_failures(run: Run, oldest_first: Sequence[ReconciledForecasts]) -> list[str]:
    """Returns one line for each pair that failed, about its latest failure."""
    latest = {failure.pair: failure for candidates in oldest_first for failure in candidates.failures}
    lines = []
    for pair, failure in sorted(latest.items()):
        where = ""
        if failure.cutoff != run.cutoff:
            where = f" in the backtest window as of {run.inputs.calendar.text(failure.cutoff)}"
        lines.append(f"{' × '.join(pair)} failed{where}: {failure.why}")
    return lines
