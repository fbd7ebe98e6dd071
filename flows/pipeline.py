"""One as-of from staged history to a published version. The nightly and backfill flows both run this."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from flowrec.errors import FlowRecError
from flows.cluster import Call, Cluster
from flows.steps import step
from tasks import forecast
from tasks.evaluate import evaluate
from tasks.forecast import Plan
from tasks.ingest import Inputs
from tasks.progress import counted, say
from tasks.publish import publish
from tasks.reconcile import Pair, reconcile_cutoff
from tasks.run import Run
from tasks.store.files import StoreError
from tasks.store.versions import Version

PATIENCE = 15  # seconds between two lines of progress


def forecast_and_publish(run: Run, cluster: Cluster) -> Version:
    plan = step(forecast.plan, run, cluster.size)
    plan = step(forecast.review, plan, _train(plan, cluster))
    evaluation = step(evaluate, plan, _reconcile(plan, cluster))
    return step(publish, plan, evaluation)


@contextmanager
def working(inputs: Inputs) -> Iterator[Inputs]:
    try:
        yield inputs
    finally:
        inputs.store.discard(inputs.work)


def _train(plan: Plan, cluster: Cluster) -> dict[str, str]:
    """Returns why models failed, by cache key."""
    jobs, errors, said = plan.jobs, {}, time.monotonic()
    left = Counter(job.key for job in jobs)
    if not jobs:
        say("Base forecasts: all cached, nothing to train")
        return {}
    say(f"Base forecasts: fitting {sum(job.count for job in jobs):,} series in {len(jobs):,} batches")
    calls = [Call(forecast.fit, (plan.run.store, job), f"fit {job.model.name}", job.model.neural) for job in jobs]
    for done, (number, result) in enumerate(cluster.run(calls), 1):
        job = jobs[number]
        if isinstance(result, StoreError):
            raise result
        if isinstance(result, BaseException):
            errors[job.key] = str(result).removesuffix(" (FLOWREC_DEBUG=1 shows where)")
        left[job.key] -= 1
        if not left[job.key] and job.key not in errors:
            say(f"  {job.model.name} is fitted{result}")
        elif time.monotonic() - said > PATIENCE:
            say(f"  {done:,} of {len(jobs):,} batches")
        else:
            continue
        said = time.monotonic()
    return errors


def _reconcile(plan: Plan, cluster: Cluster) -> dict[Pair, str]:
    """Returns why pairs failed."""
    run, failed = plan.run, dict[Pair, str]()
    cutoffs = [run.cutoff, *run.windows]
    models, reconcilers = counted(len(plan.candidates), "model"), counted(len(run.config.reconcilers), "reconciler")
    say(f"Reconciling {models} × {reconcilers}, for the forecast and {counted(len(run.windows), 'backtest window')}")
    calls = [
        Call(reconcile_cutoff, (plan, cutoff), f"reconcile {run.inputs.calendar.text(cutoff)}") for cutoff in cutoffs
    ]
    if cluster.unstarted:  # nothing was trained, and workers take longer to start than this does
        return {pair: why for cutoff in cutoffs for pair, why in step(reconcile_cutoff, plan, cutoff).items()}
    for _, result in cluster.run(calls):
        if isinstance(result, BaseException):
            raise result if isinstance(result, FlowRecError) else FlowRecError(str(result))
        failed |= result
    return failed
