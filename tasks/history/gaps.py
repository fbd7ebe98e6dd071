"""What an empty cell or an absent row stands for."""

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from tasks.config.schema import Config


def read_conventions(config: Config, values: Floats, present: Mask) -> list[str]:
    """Puts in the zeros that the config says are meant, and returns the counts."""
    rules, notes = config.history, []
    absent = rules.absent or ("zero" if config.network.keys else "zero_after_start")
    if empty := int((present & np.isnan(values)).sum()):
        notes.append(f"{empty:,} empty cells read as {rules.empty} (`history.empty`)")
        if rules.empty == "zero":
            values[present & np.isnan(values)] = 0
    if count := int((~present).sum()):
        notes.append(f"{count:,} absent rows read as {absent} (`history.absent`)")
    if absent != "missing":
        values[~present & (absent == "zero" or np.maximum.accumulate(~np.isnan(values), axis=1))] = 0
    return notes


def fill_gaps(config: Config, values: Floats, unobserved: Mask) -> tuple[Mask, list[str]]:
    """Gives every series a value from its start to the cutoff. Returns the stand-ins, and the counts.

    A series does not end while it cannot be observed.
    """
    started, notes = np.maximum.accumulate(~np.isnan(values), axis=1), []
    gaps, ended = started & np.isnan(values), 0
    for row in np.flatnonzero(gaps.any(axis=1)):
        known = np.flatnonzero(~np.isnan(values[row]))
        if (~unobserved[row, known[-1] + 1 :]).sum() >= patience(config):
            values[row, known[-1] + 1 :], ended = 0, ended + 1
        _fill(values[row], known, config.season)
    if ended:
        notes.append(f"{ended:,} series have ended, and count as zero since their last value (`history.ended_after`)")
    if count := int((gaps & ~unobserved).sum()):
        notes.append(f"{count:,} missing values are filled for fitting, and not scored")
    return gaps, notes


def patience(config: Config) -> int:
    return config.history.ended_after or config.enough_periods


def bridge(config: Config, measured: Floats, unobserved: Mask) -> Mask:
    """Fills the gaps of an aggregate that its parts cannot stand in for, unless it is no longer measured."""
    missing = np.isnan(measured)
    known = np.flatnonzero(~missing)
    stopped = (missing & ~unobserved)[known[-1] :].sum() >= patience(config)
    _fill(measured[: known[-1] + 1] if stopped else measured, known, config.season)
    return missing & ~np.isnan(measured)


def _fill(series: Floats, known: Ints, season: int) -> None:
    """From the season before where there is one, and otherwise on a line between the neighbours."""
    gaps = known[0] + np.flatnonzero(np.isnan(series[known[0] :]))
    seasonal = gaps - season >= known[0] if season > 1 else np.zeros(len(gaps), dtype=bool)
    series[gaps[~seasonal]] = np.interp(gaps[~seasonal], known, series[known])
    for gap in gaps[seasonal]:
        series[gap] = series[gap - season]
