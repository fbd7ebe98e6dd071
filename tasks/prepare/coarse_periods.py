"""What has flowed in the coarser periods that have begun by a cutoff, and what that leaves of their limits."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.constraints import Constraint, ConstraintSet, SpanLimit
from flowrec.frequencies import CoarserFrequency, Stretch
from flowrec.structure import Structure
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.ingest.formats.constraints import constraints_in_periods
from flowrec.tasks.prepare.panel import Panel

ROUNDING = 1e-9  # of the flow so far; a limit that is passed by no more draws no warning


def flowed_so_far(panel: Panel, coarser: list[CoarserFrequency]) -> Floats:
    """Returns the flow `(series, frequencies)` in the period of each coarser frequency that runs on after the cutoff.

    It is summed from the bottom series, so that it is coherent. A gap counts as it was filled.
    """
    period_count = panel.values.shape[1]
    starts = [max(period_count - frequency.steps_elapsed(panel.cutoff), 0) for frequency in coarser]

    def sums_since_starts(demand: Floats, delivered: Floats) -> Floats:
        flowed = np.where(np.isnan(delivered), demand, delivered)
        return np.column_stack([np.nansum(flowed[:, start:], axis=1) for start in starts])

    sums = rowwise(sums_since_starts, panel.values, panel.flow)
    return panel.structure.aggregate(sums[panel.structure.n_aggregates :])


def shared_limits(
    rules: Rules,
    structure: Structure,
    cutoff: int,
    horizon: int,
    coarser: list[CoarserFrequency],
    so_far: Floats,
    nonnegative: bool,
) -> tuple[ConstraintSet, list[str]]:
    """Returns the constraints over the horizon, and a warning for each whose period is over its limit already.

    A constraint on single steps keeps its limits. One on a coarser frequency gets a span for each of its periods
    instead, with what `so_far`, the result of `flowed_so_far`, leaves of the limits. `nonnegative` says that no series
    can be negative.
    """
    if not len(rules.sums):
        return ConstraintSet(), []
    constraints = rules.constraints(cutoff, horizon)
    step_limits = [(constraint.lower, constraint.upper) for constraint in constraints]
    spans = []
    warnings = []
    for frequency, flowed in zip(coarser, so_far.T, strict=True):
        stretches = frequency.stretches(cutoff, horizon)
        for constraint in constraints_in_periods(rules.sums, frequency.name, [stretch.period for stretch in stretches]):
            only_rises = nonnegative and all(coefficient > 0 for coefficient in constraint.terms.values())
            sum_so_far = _constrained_sum(constraint, structure, flowed)
            for stretch, lower, upper in zip(stretches, constraint.lower, constraint.upper, strict=True):
                label = f"{frequency.name} {frequency.calendar.text(stretch.period)}"
                used = sum_so_far if stretch.start == 0 else 0.0
                if only_rises and used > upper + ROUNDING * used:
                    warnings.append(
                        f"{constraint.name!r} has carried {used:,.6g} in {label}, over its limit of {upper:,.6g}"
                    )
                limits = _limits_on_stretch(stretch, float(lower - used), float(upper - used), only_rises)
                if np.isfinite(limits).any():
                    spans.append(SpanLimit(len(constraints), stretch.start, stretch.stop, *limits, label))
            constraints.append(constraint)
            step_limits.append((np.full(horizon, -np.inf), np.full(horizon, np.inf)))
    if not constraints:
        return ConstraintSet(), warnings
    names = [str(constraint.name) for constraint in constraints]
    terms = [dict(constraint.terms) for constraint in constraints]
    lower_limits, upper_limits = np.array(step_limits).transpose(1, 0, 2)
    return ConstraintSet(names, terms, lower_limits, upper_limits, spans), warnings


def _constrained_sum(constraint: Constraint, structure: Structure, values: Floats) -> float:
    """Returns Σ coefficient · value, for values `(series,)`. A series that the structure lacks counts as zero."""
    rows = structure.find(constraint.terms)
    coefficients = np.array(list(constraint.terms.values()))
    return float(coefficients @ np.where(rows >= 0, values[rows], 0.0))


def _limits_on_stretch(stretch: Stretch, lower: float, upper: float, only_rises: bool) -> tuple[float, float]:
    """Turns the limits that are left of a period into limits on the sum over its steps within the horizon."""
    if only_rises:
        upper = max(upper, 0.0)
    if stretch.ends:
        return lower, upper
    # The steps after the horizon can still make up for a shortfall. They can undo an excess only if the sum may fall.
    return -np.inf, upper if only_rises else np.inf
