"""Which pairs may be published: those that are pinned, or else those that keep the bounds."""

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.progress import warn
from flowrec.tasks.reconcile.candidates import Failure, ReconciledForecasts
from flowrec.tasks.reconcile.limits import limits_of
from flowrec.tasks.reconcile.settings import BASE, Pair
from flowrec.tasks.run.context import Run


def eligible_pairs(candidates: ReconciledForecasts, working: list[Pair], failures: list[str]) -> list[Pair]:
    """Lists which of the working pairs may be published, with the favourite first.

    A pinned model or reconciler that failed gives way to the others, unless it failed because its bounds cannot hold.
    `failures` is what an error quotes if no pair is left.
    """
    run = candidates.prepared.run
    config = run.config
    pin = config.publish
    refused = [failure for failure in candidates.failures if failure.bad_input]

    # Only FlowRec's own reconcilers can reconcile across time.
    usable = config.flowrec_reconcilers if config.temporal else config.reconcilers
    eligible = [(model, reconciler) for model, reconciler in working if reconciler != BASE and reconciler in usable]
    with_pinned_reconciler = [(model, reconciler) for model, reconciler in eligible if reconciler == pin.reconciler]
    if with_pinned_reconciler:
        eligible = with_pinned_reconciler
    else:
        _raise_if_any(run, [failure for failure in refused if failure.pair[1] == pin.reconciler])
        eligible = _within_bounds(candidates, eligible)
    if not eligible:
        _raise_if_any(run, refused)
        raise FlowRecError("\n".join(["nothing could be published within the bounds", *failures]))

    with_pinned_model = [(model, reconciler) for model, reconciler in eligible if model == pin.model]
    if pin.model and not with_pinned_model:
        warn(f"{pin.model} is pinned but failed, so another is published")
    if pin.reconciler and not with_pinned_reconciler:
        warn(f"{pin.reconciler} is pinned but failed, so another is published")
    eligible = with_pinned_model or eligible

    # A combination is the favourite. But without a backtest, a user who lists models gets the first of them.
    if config.backtest.windows or config.has_default_models:
        return sorted(eligible, key=lambda pair: pair[0] in config.models)
    return eligible


def _within_bounds(candidates: ReconciledForecasts, pairs: list[Pair]) -> list[Pair]:
    limits = limits_of(candidates.prepared)
    if not limits:
        return pairs
    return [pair for pair in pairs if pair[1] == limits.owner or not limits.broken_by(candidates.read_routed(pair))]


def _raise_if_any(run: Run, refused: list[Failure]) -> None:
    if refused:
        model, reconciler = refused[0].pair
        raise InputError(f"`reconcilers.{reconciler}`, for {model} as of {run.as_of}: {refused[0].why}")
