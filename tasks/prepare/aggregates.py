"""The history of aggregates: the sums of their parts, or what was measured."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Mask
from flowrec.blocks import Table
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.gaps import bridge
from flowrec.tasks.prepare.tables import mapped, product


def settle_aggregates(
    config: Config, structure: Structure, measured: Floats, parts: Table, delivered: Table, closed: Table, blind: Mask
) -> tuple[Floats, Mask, list[str]]:
    """Fills `measured` in place. Returns it as delivered, the stand-ins, and the counts.

    A measured aggregate moves by what its parts were restated, and is unobserved while all of them are closed or a
    new one is not reported yet.
    """
    A, own, notes = structure.A, ~np.isnan(measured), []
    sums, started, filled = product(A, parts), np.ones_like(own), np.zeros_like(own)
    if np.isnan(sums[:, 0]).any():  # some parts start late
        sums, started = _summed(A, np.nan_to_num, parts), _summed(abs(A), lambda part: ~np.isnan(part), parts) > 0
    flowed = sums
    if delivered is not parts:
        flowed = _summed(A, lambda part, own: np.where(np.isnan(part), 0, own), parts, delivered)
    actual = np.where(own, measured, flowed)
    if own.any():
        gap = np.where(own, np.nan_to_num(np.abs(measured - flowed)), 0)
        gap[gap <= 1e-9 * np.abs(sums)] = 0
        notes.append(_disagreement(structure, gap, own))
        measured += sums - flowed
        idle = (_summed(abs(A), np.logical_not, closed) == 0) & (np.nan_to_num(actual) == 0)
        idle |= blind
        measured[idle] = np.nan
        own, gap = own & ~np.isnan(measured), np.where(idle, 0, gap)
        for row in np.flatnonzero((gap.any(axis=1)) & own.any(axis=1)):
            filled[row] = bridge(config, measured[row], idle[row])
        if count := int((filled & ~idle).sum()):
            notes.append(f"{count:,} missing values of those are filled for fitting, and not scored")
        actual[filled & ~idle] = np.nan
    started = np.maximum.accumulate(started | own, axis=1)
    measured[:] = np.where(own | filled, measured, np.where(started, sums, np.nan))
    return np.where(started, actual, np.nan), filled, notes


def _summed(A: sparse.csr_matrix, term: Callable[..., np.ndarray], *tables: Table) -> Floats:
    return product(A, mapped(term, *tables))


def _disagreement(structure: Structure, gap: Floats, own: Mask) -> str:
    text = f"{own.any(axis=1).sum():,} aggregates have history of their own"
    if not gap.any():
        return f"{text}, which agrees with the sums of their parts"
    worst = structure.ids[int(gap.max(axis=1).argmax())]
    return (
        f"{text}, which is used; {gap.any(axis=1).sum():,} disagree with their parts, most {worst!r} by {gap.max():.6g}"
    )
