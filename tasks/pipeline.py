"""The steps from a config's files to a published version. Nothing else lists them."""

from collections.abc import Iterator
from contextlib import contextmanager

from flowrec.errors import FlowRecError
from flowrec.tasks.backtest.scores import evaluate, score_windows
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.delivery import deliver
from flowrec.tasks.forecast import planning
from flowrec.tasks.forecast.blend import learn_weights
from flowrec.tasks.forecast.fitting import drop_failed, fit_all
from flowrec.tasks.forecast.preparation import stage_all
from flowrec.tasks.ingest.ingest import ingest
from flowrec.tasks.intervals.distribution import stage_outlooks
from flowrec.tasks.progress import metered
from flowrec.tasks.publish.commit import publish, write_draft
from flowrec.tasks.reconcile.candidates import reconcile_all
from flowrec.tasks.run.context import Inputs, Run
from flowrec.tasks.run.executor import ClusterError, Executor
from flowrec.tasks.store.files import CacheLost
from flowrec.tasks.store.versions import Version
from flowrec.tasks.tracking.track import track


def forecast(run: Run, executor: Executor) -> Version:
    """One as-of, from stored inputs to a published version.

    It starts over if an update lands meanwhile, or `prune` takes what it found in the cache. What is done stays cached.
    """
    version, losses = None, 0
    while version is None:
        try:
            plan = stage_all(executor.step(planning.plan, run), executor)
            plan = executor.step(drop_failed, plan, fit_all(plan, executor))
            plan = learn_weights(plan, executor)
            failed = reconcile_all(plan, executor)
            evaluation = executor.step(evaluate, plan, failed, score_windows(plan, failed, executor))
            stage_outlooks(plan, evaluation, executor)
            version = executor.step(publish, plan, write_draft(plan, evaluation, executor))
        except CacheLost:
            if (losses := losses + 1) > 3:
                raise
    return version


def nightly(config: Config, executor: Executor, as_of: str | None = None, tracking: bool = True) -> Version:
    with _working(executor.step(ingest, config, as_of)) as inputs:
        version = forecast(Run(inputs, inputs.cutoffs[0]), executor)
    if config.deliver:
        executor.step(deliver, config)
    if tracking:
        executor.step(track, config)
    return version


def backfill(
    config: Config, executor: Executor, start: str, end: str, every: int = 1, tracking: bool = True
) -> Iterator[tuple[str, Version | FlowRecError | None]]:
    """Each as-of with its version, its failure, or None if it was done before."""
    with _working(executor.step(ingest, config, end, start, every)) as inputs:
        for cutoff in metered(inputs.cutoffs, "dates", len(inputs.cutoffs)):
            run, result = Run(inputs, cutoff, "backfill"), None
            try:
                if not executor.step(planning.already_published, run):
                    result = forecast(run, executor)
            except ClusterError:
                raise
            except FlowRecError as error:
                yield run.as_of, error
            else:
                yield run.as_of, result
            inputs.store.discard(run.work)
            tracking = tracking and executor.step(track, config)
    if config.deliver:
        executor.step(deliver, config)


@contextmanager
def _working(inputs: Inputs) -> Iterator[Inputs]:
    try:
        yield inputs
    finally:
        inputs.store.discard(inputs.work)
