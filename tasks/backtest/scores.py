"""Scores every model × reconciler on the backtest windows, and chooses the one to publish."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.metrics import METRICS, error_sums, pooled
from flowrec.tasks.backtest.eligibility import eligible_pairs
from flowrec.tasks.backtest.selector import Selector, summary
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.restaging import recalled
from flowrec.tasks.prepare.prepared import read_stage, rows_among
from flowrec.tasks.progress import warn
from flowrec.tasks.reconcile.candidates import Failure, basis, read_candidate, read_routed, reconcilers_of
from flowrec.tasks.reconcile.routing import routed_bounds
from flowrec.tasks.reconcile.settings import BASE, Pair
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.executor import Executor


@dataclass(frozen=True)
class Evaluation:
    chosen: Pair
    reason: str
    scores: dict[Pair, dict[str, Any]]
    held_out: dict[str, float]  # the accuracy of choosing, on windows that had no part in their choice
    failures: list[str]
    windows: list[int]  # those in which the chosen pair was scored


Scored = dict[Pair, tuple[Floats, float]]  # the sums of its errors, and its incoherence


def score_windows(plan: Plan, failed: list[Failure], executor: Executor) -> list[Scored]:
    run = plan.run
    bases = {k: (cutoff, [basis(plan, cutoff), _pairs(plan, failed, cutoff)]) for k, cutoff in enumerate(run.windows)}
    return [
        {(model, name): (np.array(sums, float), incoherence) for (model, name), sums, incoherence in found}
        for found in recalled(plan, executor, run.calls(score, run.windows, plan, failed), bases, "windows")
    ]


def score(plan: Plan, failed: list[Failure], cutoff: int) -> list[tuple[Pair, Floats, float]]:
    stage, levels = read_stage(plan.run, cutoff), read_stage(plan.run, plan.run.cutoff).structure.tags
    structure = routed_bounds(stage, BASE).structure if stage.changes else stage.structure
    rows, own = (
        {level: structure.tags.get(level, np.zeros(0, int)) for level in levels},
        rows_among(stage.structure, structure),
    )
    actual, scale = stage.actuals(structure), np.where(own < 0, np.nan, stage.scale[own])
    routed = ((pair, read_routed(plan, stage, pair)) for pair in _pairs(plan, failed, cutoff))
    return [(pair, error_sums(own, actual, scale, rows), structure.incoherence(own)) for pair, own in routed]


def _pairs(plan: Plan, failed: list[Failure], cutoff: int) -> list[Pair]:
    """Those that failed neither at this cutoff nor at the run's own."""
    lost = {one.pair for one in failed if one.cutoff in (cutoff, plan.run.cutoff)}
    return [(m, name) for m in plan.candidates for name in reconcilers_of(plan, m) if (m, name) not in lost]


def evaluate(plan: Plan, failed: list[Failure], windows: list[Scored]) -> Evaluation:
    run, config = plan.run, plan.run.config
    failures = [*plan.failures, *_described(run, failed)]
    for text in failures[len(plan.failures) :]:
        warn(text)
    lost = {(one.pair, one.cutoff) for one in failed}
    pairs, final = _pairs(plan, failed, run.cutoff), read_stage(run, run.cutoff)
    levels, scores = list(final.structure.tags), {}
    for pair in pairs:
        scores[pair] = {key: value for key, value in vars(read_candidate(plan, final, pair)).items() if key != "values"}
    sums = {pair: np.zeros((len(run.windows), len(levels), config.horizon, 5)) for pair in pairs}
    for window, found in enumerate(windows):
        for pair, (table, incoherence) in found.items():
            sums[pair][window] = table
            scores[pair]["incoherence"] = max(scores[pair]["incoherence"], incoherence)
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
    own = [cutoff for cutoff in run.windows if (rivals[chosen], cutoff) not in lost]
    return Evaluation(rivals[chosen], selector.reason(chosen), scores, selector.held_out(), failures, own)


def _described(run: Run, failed: list[Failure]) -> list[str]:
    """One line for each pair, about its latest failure."""
    latest = {one.pair: one for one in sorted(failed, key=lambda one: (one.pair, one.cutoff))}
    window = {cutoff: f" in the backtest window as of {run.inputs.calendar.text(cutoff)}" for cutoff in run.windows}
    return [f"{' × '.join(pair)} failed{window.get(one.cutoff, '')}: {one.why}" for pair, one in latest.items()]
