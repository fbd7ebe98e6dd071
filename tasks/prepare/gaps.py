"""What an empty cell or an absent row stands for, and how the values that stay unknown are filled.

The functions change their values in place. Some return counts of what they did, by the text of the run's note.
"""

from collections import Counter

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.tasks.config.schema import Config

ENDED_NOTE = "series have ended, and count as zero since their last value (`history.ended_after`)"
FILLED_NOTE = "missing values are filled for fitting, and not scored"


def ended_after(config: Config) -> int:
    """Returns for how many periods at its end a series must be missing to count as ended."""
    return config.history.ended_after or config.enough_periods


def insert_implied_zeros(config: Config, values: Floats, present: Mask) -> Counter[str]:
    """Writes the zeros that empty cells and absent rows stand for, according to the config.

    `present` marks the values that have a row. Both have the shape `(series, periods)`.
    """
    empty_means = config.history.empty
    absent_means = config.history.absent or ("zero" if config.network.keys else "zero_after_start")
    empty = present & np.isnan(values)
    if empty_means == "zero":
        values[empty] = 0
    if absent_means == "zero":
        np.putmask(values, ~present, 0)
    elif absent_means == "zero_after_start":
        started = np.maximum.accumulate(~np.isnan(values), axis=1)
        np.putmask(values, ~present & started, 0)
    return Counter(
        {
            f"empty cells read as {empty_means} (`history.empty`)": int(np.count_nonzero(empty)),
            f"absent rows read as {absent_means} (`history.absent`)": present.size - int(np.count_nonzero(present)),
        }
    )


def fill_gaps(config: Config, values: Floats, unobserved: Mask) -> tuple[Mask, Counter[str]]:
    """Gives every series a value from its start to the cutoff, and returns which values were filled, and the counts.

    A series that has ended is filled with zeros. The periods in which a closure left it `unobserved` do not count
    towards its end. All arrays have the shape `(series, periods)`.
    """
    missing = np.isnan(values)
    if not missing.any():
        return missing, Counter({ENDED_NOTE: 0, FILLED_NOTE: 0})
    gaps = np.maximum.accumulate(~missing, axis=1) & missing
    rows = np.flatnonzero(gaps.any(axis=1))
    after_last_value = np.minimum.accumulate(missing[rows, ::-1], axis=1)[:, ::-1]
    ended = (after_last_value & ~unobserved[rows]).sum(axis=1) >= ended_after(config)
    completed = values[rows]
    _fill(completed, config.season)
    values[rows] = np.where(after_last_value & ended[:, None], 0, completed)
    return gaps, Counter({ENDED_NOTE: int(ended.sum()), FILLED_NOTE: int(np.count_nonzero(gaps & ~unobserved))})


def fill_measured_gaps(config: Config, measured: Floats, unobserved: Mask) -> Mask:
    """Fills the gaps of one measured aggregate, of the shape `(periods,)`, and returns which values were filled.

    If it is no longer measured, the periods after its last value stay missing.
    """
    missing = np.isnan(measured)
    last_value = np.flatnonzero(~missing)[-1]
    ended = (missing & ~unobserved)[last_value:].sum() >= ended_after(config)
    end = last_value + 1 if ended else len(measured)
    _fill(measured[None, :end], config.season)
    return missing & ~np.isnan(measured)


def _fill(values: Floats, season: int) -> None:
    """Fills the gaps after each series' first value: from the season before if it has one, and else on a line."""
    _interpolate_early_gaps(values, season)
    if season == 1:
        return
    for start in range(season, values.shape[1], season):
        this_season = values[:, start : start + season]
        season_before = values[:, start - season : start][:, : this_season.shape[1]]
        np.copyto(this_season, season_before, where=np.isnan(this_season))


def _interpolate_early_gaps(values: Floats, season: int) -> None:
    """Fills the gaps in each series' first season, or all its gaps if there is no season.

    A gap lies on the line between its known neighbours. One with no later neighbour repeats the earlier one.
    """
    known = ~np.isnan(values)
    width = values.shape[1]
    columns = np.arange(width)
    first_known = known.argmax(axis=1)[:, None]
    early_end = first_known + season if season > 1 else width
    rows, gaps = np.nonzero(~known & (columns > first_known) & (columns < early_end))

    # These are the columns of each gap's known neighbours. `after` is `width` where there is none.
    before = np.maximum.accumulate(np.where(known, columns, 0), axis=1)[rows, gaps]
    after = np.minimum.accumulate(np.where(known, columns, width)[:, ::-1], axis=1)[:, ::-1][rows, gaps]
    rise = values[rows, np.where(after < width, after, before)] - values[rows, before]
    values[rows, gaps] = rise / (after - before) * (gaps - before) + values[rows, before]
