"""How a total divides among its parts, by the phase of the season where that is more than noise."""

import numpy as np

from flowrec.arrays import TINY, Floats
from flowrec.tasks.prepare.averages import mean_volumes


def shares_by_phase(flows: Floats, first_column: int, season: int) -> Floats:
    """Returns the shares `(parts, season)` of flows of the shape `(parts, periods)`, which may have NaN.

    Column k of the flows has the phase (first_column + k) mod season. Each phase's shares are

        overall + trust · (the phase's own − overall),  with  trust = max(1 − within / between, 0),

    where `within` and `between` are the variation within the phases and between them, as in an analysis of variance.
    So a strict pattern is kept, and noise is averaged out.
    """
    part_count, period_count = flows.shape
    means = mean_volumes(flows)[:, None]
    overall_shares = means / (means.sum() or 1.0)
    cycles = period_count // season
    if season == 1 or cycles < 2:
        return overall_shares.repeat(season, axis=1)

    completed = np.where(np.isnan(flows), means, np.abs(flows))
    by_cycle = completed[:, -cycles * season :].reshape(part_count, cycles, season)
    totals = by_cycle.sum(axis=0)  # (cycles, season)
    phase_shares = np.where(totals.any(axis=0), by_cycle.sum(axis=1) / totals.sum(axis=0).clip(TINY), overall_shares)

    within = ((by_cycle - phase_shares[:, None] * totals) ** 2).sum() / (cycles - 1)
    between = (((phase_shares - overall_shares)[:, None] * totals) ** 2).sum()
    trust = 1 - within / between if between > within else 0.0
    shares = overall_shares + trust * (phase_shares - overall_shares)
    # The cycles were counted back from the end, so the first of these shares has the phase of the period after it.
    return np.roll(shares, first_column + period_count, axis=1)
