"""What an empty cell or an absent row stands for."""

from collections import Counter

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.tasks.config.schema import Config


def read_conventions(config: Config, values: Floats, present: Mask) -> Counter[str]:
    """Puts in the zeros that the config says are meant, and counts them."""
    rules, blank = config.history, present & np.isnan(values)
    absent = rules.absent or ("zero" if config.network.keys else "zero_after_start")
    if rules.empty == "zero":
        values[blank] = 0
    if absent != "missing":
        np.putmask(values, ~present & (absent == "zero" or np.maximum.accumulate(~np.isnan(values), axis=1)), 0)
    return Counter(
        {
            f"empty cells read as {rules.empty} (`history.empty`)": int(np.count_nonzero(blank)),
            f"absent rows read as {absent} (`history.absent`)": present.size - int(np.count_nonzero(present)),
        }
    )


def fill_gaps(config: Config, values: Floats, unobserved: Mask, gaps: Mask) -> Counter[str]:
    """Gives every series a value from its start to the cutoff, marks the stand-ins in `gaps`, and counts them.

    A series does not end while it cannot be observed.
    """
    ended, count = 0, 0
    if (missing := np.isnan(values)).any():
        gaps[:] = np.maximum.accumulate(~missing, axis=1) & missing
        rows = np.flatnonzero(gaps.any(axis=1))
        own, after = values[rows], np.minimum.accumulate(missing[rows, ::-1], axis=1)[:, ::-1]
        over = (after & ~unobserved[rows]).sum(axis=1) >= patience(config)
        _fill(own, config.season)
        values[rows] = np.where(after & over[:, None], 0, own)
        ended, count = int(over.sum()), int(np.count_nonzero(gaps & ~unobserved))
    return Counter(
        {
            "series have ended, and count as zero since their last value (`history.ended_after`)": ended,
            "missing values are filled for fitting, and not scored": count,
        }
    )


def patience(config: Config) -> int:
    return config.history.ended_after or config.enough_periods


def bridge(config: Config, measured: Floats, unobserved: Mask) -> Mask:
    """Fills the gaps of an aggregate that its parts cannot stand in for, unless it is no longer measured."""
    missing = np.isnan(measured)
    last = np.flatnonzero(~missing)[-1]
    stopped = (missing & ~unobserved)[last:].sum() >= patience(config)
    _fill(measured[None, : last + 1] if stopped else measured[None], config.season)
    return missing & ~np.isnan(measured)


def _fill(table: Floats, season: int) -> None:
    """From the season before where there is one, and otherwise on a line between the neighbours."""
    known, width = ~np.isnan(table), table.shape[1]
    times, first = np.arange(width), known.argmax(axis=1)[:, None]
    rows, gaps = np.nonzero(~known & (times > first) & ((times < first + season) | (season == 1)))
    before = np.maximum.accumulate(np.where(known, times, 0), axis=1)[rows, gaps]
    after = np.minimum.accumulate(np.where(known, times, width)[:, ::-1], axis=1)[:, ::-1][rows, gaps]
    rise = table[rows, np.where(after < width, after, before)] - table[rows, before]
    table[rows, gaps] = rise / (after - before) * (gaps - before) + table[rows, before]
    for start in range(season, width, season) if season > 1 else ():
        turn = table[:, start : start + season]
        np.copyto(turn, table[:, start - season : start][:, : turn.shape[1]], where=np.isnan(turn))
