"""How a total divides among its parts, by the phase of the season where that is more than noise."""

import numpy as np

from flowrec.arrays import Floats


def shares_by_phase(flows: Floats, first: int, season: int) -> Floats:
    """Part × phase, from part × period. Column k has the phase (first + k) mod season.

    The phases' own shares count by 1 − within / between, the sums of squares of an analysis of variance. So a strict
    pattern is kept, and noise is averaged out.
    """
    known = ~np.isnan(flows)
    means = np.nansum(np.abs(flows), axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    overall, cycles = means / (means.sum() or 1.0), flows.shape[1] // season
    if season == 1 or cycles < 2:
        return overall.repeat(season, axis=1)
    table = np.where(known, np.abs(flows), means)[:, -cycles * season :].reshape(len(flows), cycles, season)
    totals = table.sum(axis=0)
    own = np.where(totals.any(axis=0), table.sum(axis=1) / totals.sum(axis=0).clip(1e-300), overall)
    within = ((table - own[:, None] * totals) ** 2).sum() / (cycles - 1)
    between = (((own - overall)[:, None] * totals) ** 2).sum()
    trust = 1 - within / between if between > within else 0.0
    return np.roll(overall + trust * (own - overall), first + flows.shape[1], axis=1)
