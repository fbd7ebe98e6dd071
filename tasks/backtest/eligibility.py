"""Which pairs may be published: those that are pinned, or else those that keep the bounds."""

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.progress import warn
from flowrec.tasks.reconcile.candidates import Failure, read_routed
from flowrec.tasks.reconcile.limits import limits_of
from flowrec.tasks.reconcile.settings import BASE, Pair
from flowrec.tasks.run.context import Run


def eligible_pairs(
    plan: Plan, final: PreparedData, pairs: list[Pair], failed: list[Failure], failures: list[str]
) -> list[Pair]:
    """The favourite first. A pin that failed gives way to the others, unless it is its bounds that cannot hold."""
    config, pin = plan.run.config, plan.run.config.publish
    refused = [one for one in failed if one.bad_input and one.cutoff == final.cutoff]
    eligible = [pair for pair in pairs if pair[1] != BASE and (pair[1] in config.ours or not config.temporal)]
    if pinned := [pair for pair in eligible if pair[1] == pin.reconciler]:
        eligible = pinned
    else:
        _raise_first(plan.run, [one for one in refused if one.pair[1] == pin.reconciler])
        if limits := limits_of(final):
            eligible = [
                pair
                for pair in eligible
                if pair[1] == limits.owner or not limits.broken_by(read_routed(plan, final, pair))
            ]
    if not eligible:
        _raise_first(plan.run, refused)
        raise FlowRecError("\n".join(["nothing could be published within the bounds", *failures]))
    for k, name in enumerate((pin.model, pin.reconciler)):
        if name and not any(pair[k] == name for pair in eligible):
            warn(f"{name} is pinned but failed, so another is published")
    eligible = [pair for pair in eligible if pair[0] == pin.model] or eligible
    # Without a backtest the first model is published, unless the models are the default set.
    combine = config.backtest.windows or config.default_models
    return sorted(eligible, key=lambda pair: pair[0] in config.models) if combine else eligible


def _raise_first(run: Run, refused: list[Failure]) -> None:
    for one in refused:
        raise InputError(f"`reconcilers.{one.pair[1]}`, for {one.pair[0]} as of {run.as_of}: {one.why}")
