"""What a cutoff knows of the coarser periods that have begun, and the limits that are left of theirs."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.constraints import Shared, Span
from flowrec.frequencies import Coarser
from flowrec.structure import Structure
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.ingest.formats.constraints import resolved
from flowrec.tasks.prepare.panel import Panel


def flowed_so_far(panel: Panel, coarser: list[Coarser]) -> Floats:
    """Series × frequency, summed from the bottom series so that it is coherent. A gap counts as it was filled."""
    starts = [max(panel.values.shape[1] - one.begun(panel.cutoff), 0) for one in coarser]

    def totals(values: Floats, delivered: Floats) -> Floats:
        flowed = np.where(np.isnan(delivered), values, delivered)
        return np.column_stack([np.nansum(flowed[:, start:], axis=1) for start in starts])

    return panel.structure.aggregate(rowwise(totals, panel.values, panel.delivered)[panel.structure.n_aggregates :])


def shared_limits(
    rules: Rules,
    structure: Structure,
    cutoff: int,
    horizon: int,
    coarser: list[Coarser],
    so_far: Floats,
    nonnegative: bool,
) -> tuple[Shared, list[str]]:
    """The constraints, and what the actuals leave of each period's limits; with a warning for each that is used up."""
    if not len(rules.sums):
        return Shared(), []
    rows, spans, warnings = rules.constraints(cutoff, horizon), [], []
    limits = [(one.lower, one.upper) for one in rows]
    for frequency, flowed in zip(coarser, so_far.T, strict=True):
        stretches = frequency.stretches(cutoff, horizon)
        for one in resolved(rules.sums, frequency.name, [stretch.period for stretch in stretches]):
            places, factors = structure.find(one.terms), np.array(list(one.terms.values()))
            rising, done = nonnegative and (factors > 0).all(), float(factors @ (flowed[places] * (places >= 0)))
            for stretch, lower, upper in zip(stretches, one.lower, one.upper, strict=True):
                label, used = f"{frequency.name} {frequency.calendar.text(stretch.period)}", done * (not stretch.start)
                if rising and used > upper + 1e-9 * used:
                    warnings.append(f"{one.name!r} has carried {used:,.6g} in {label}, over its limit of {upper:,.6g}")
                upper = max(upper - used, 0) if rising else upper - used
                # The rest of a period that ends after the horizon can only add to it.
                ends = (lower - used, upper) if stretch.ends else (-np.inf, upper if rising else np.inf)
                if np.isfinite(ends).any():
                    spans.append(Span(len(rows), stretch.start, stretch.stop, float(ends[0]), float(ends[1]), label))
            rows.append(one)
            limits.append((np.full(horizon, -np.inf), np.full(horizon, np.inf)))
    if not rows:
        return Shared(), warnings
    lower, upper = np.array(limits).transpose(1, 0, 2)
    return Shared([str(one.name) for one in rows], [dict(one.terms) for one in rows], lower, upper, spans), warnings
