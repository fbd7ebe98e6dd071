"""Scores every model × reconciler on the backtest windows, and chooses the one to publish."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from flowrec.metrics import METRICS, error_sums, pooled
from flowrec.structure import id_index
from tasks.history.stage import read_stage
from tasks.models.planning import Plan
from tasks.progress import warn
from tasks.reconcile.candidates import Failure, read_candidate, read_routed, reconcilers_of
from tasks.reconcile.routing import routed_bounds
from tasks.reconcile.settings import BASE, Pair
from tasks.run import Run
from tasks.scoring.eligibility import eligible_pairs
from tasks.scoring.selection import Selector, summary


@dataclass(frozen=True)
class Evaluation:
    chosen: Pair
    reason: str
    scores: dict[Pair, dict[str, Any]]
    held_out: dict[str, float]  # the accuracy of choosing, on windows that had no part in their choice
    failures: list[str]
    windows: list[int]  # those in which the chosen pair was scored


def evaluate(plan: Plan, failed: list[Failure]) -> Evaluation:
    run, config = plan.run, plan.run.config
    failures = [*plan.failures, *_described(run, failed)]
    for text in failures[len(plan.failures) :]:
        warn(text)
    lost = {(one.pair, one.cutoff) for one in failed}
    pairs = [(m, name) for m in plan.candidates for name in reconcilers_of(plan, m)]
    pairs = [pair for pair in pairs if (pair, run.cutoff) not in lost]
    final = read_stage(run, run.cutoff)
    levels, scores = list(final.structure.tags), {}
    for pair in pairs:
        scores[pair] = {key: value for key, value in vars(read_candidate(plan, final, pair)).items() if key != "values"}
    sums = {pair: np.zeros((len(run.windows), len(levels), config.horizon, 5)) for pair in pairs}
    for window, cutoff in enumerate(run.windows):
        stage = read_stage(run, cutoff)
        structure = routed_bounds(stage, BASE).structure if stage.changes else stage.structure
        rows = {level: structure.tags.get(level, np.zeros(0, int)) for level in levels}
        own = id_index(stage.structure).get_indexer(structure.ids)
        actual, scale = stage.actuals(structure.ids), np.where(own < 0, np.nan, stage.scale[own])
        for pair in (pair for pair in pairs if (pair, cutoff) not in lost):
            values = read_routed(plan, stage, pair)
            sums[pair][window] = error_sums(values, actual, scale, rows)
            scores[pair]["incoherence"] = max(scores[pair]["incoherence"], structure.incoherence(values))
    for pair, table in sums.items():
        scores[pair]["metrics"] = summary(table, levels)
        scores[pair]["windows"] = [summary(window, levels) for window in table]
        scores[pair]["steps"] = {m: [pooled(table[:, :, k], m) for k in range(config.horizon)] for m in METRICS}
        scores[pair]["window_steps"] = [[pooled(one[:, k], "rmse") for k in range(config.horizon)] for one in table]

    eligible = eligible_pairs(plan, final, pairs, failed, failures)
    # Rivals are compared on the favourite's windows, and one that lacks any of those is out.
    scored = np.array([(eligible[0], cutoff) not in lost for cutoff in run.windows], dtype=bool)
    rivals = [pair for pair in eligible if not any((pair, cutoff) in lost for cutoff in compress(run.windows, scored))]
    # The blend has already weighed these windows' evidence, and scores worst in the first, where it had none.
    table, reluctance = np.array([sums[pair][scored] for pair in rivals]), 2.0 if rivals[0][0] == "blend" else 1.0
    selector = Selector(config, levels, list(compress(run.windows, scored)), table, reluctance)
    chosen = selector.pick(list(range(scored.sum())))
    windows = [cutoff for cutoff in run.windows if (rivals[chosen], cutoff) not in lost]
    return Evaluation(rivals[chosen], selector.reason(chosen), scores, selector.held_out(), failures, windows)


def _described(run: Run, failed: list[Failure]) -> list[str]:
    """One line for each pair, about its latest failure."""
    latest = {one.pair: one for one in sorted(failed, key=lambda one: (one.pair, one.cutoff))}
    window = {cutoff: f" in the backtest window as of {run.inputs.calendar.text(cutoff)}" for cutoff in run.windows}
    return [f"{' × '.join(pair)} failed{window.get(one.cutoff, '')}: {one.why}" for pair, one in latest.items()]
