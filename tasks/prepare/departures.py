"""Whether the last values of one series of totals, of the shape `(periods,)`, depart wildly from those before.

Each sum of `width` periods is compared with what is *usual*: the median of such sums at the same phase of the last
cycles. Its *swing* is log(sum / usual), less the *drift*, which is how such comparisons have lately come out. The last
sum departs wildly if its swing is above log(factor), and far above the earlier swings.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import TINY, Floats
from flowrec.tasks.prepare.streaks import leading_streak, longest_streak, trailing_streak

# The usual swings are learnt from this many periods or this many cycles, whichever is more.
LOOKBACK_PERIODS = 400
LOOKBACK_CYCLES = 8
# The usual is the median over this many earlier cycles, or periods where there is no cycle.
USUAL_CYCLES = 4
USUAL_PERIODS = 8
MIN_EARLIER = 3  # the fewest earlier swings, or periods, against which anything is judged
MIN_DRIFT_PERIODS = 12
FLOOR_SHARE = 0.03  # of the mean sum; it is added to both sides of a ratio, so that zeros have a finite swing
# A wild swing is at least this many times the median of the earlier swings, and this many times their high quantile.
WILD_MEDIANS = 5
WILD_QUANTILES = 1.2
HIGH_QUANTILE = 0.95
UNUSUAL_ZEROS_RATIO = 2  # a last streak of zeros is unusual if it is over this many times the longest before


@dataclass(frozen=True)
class Departure:
    share: float  # the last sum, as a share of what is usual
    length: int  # for how many periods the sums have been off by more than the factor, to the same side


def ends_in_unusual_zeros(totals: Floats) -> bool:
    """Tells whether the totals end in a streak of zeros that is far longer than any since their first flow."""
    is_zero = totals == 0
    length = trailing_streak(is_zero)
    if length == 0:
        return False
    earlier = is_zero[leading_streak(is_zero) : -length]
    return len(earlier) >= MIN_EARLIER and length > UNUSUAL_ZEROS_RATIO * longest_streak(earlier)


def wild_departure(totals: Floats, width: int, cycle: int, factor: float) -> Departure | None:
    """Returns how the sum of the last `width` totals departs from the usual, or None if that is not wild.

    A history that is too short for its cycle is judged as if it had none.
    """
    lookback = max(LOOKBACK_PERIODS, LOOKBACK_CYCLES * cycle)
    sums = np.convolve(totals[-lookback - width :], np.ones(width), "valid")
    if not _is_long_enough(sums, width, cycle):
        cycle = 1
    if not _is_long_enough(sums, width, cycle):
        return None

    usual = _usual_sums(sums, width, cycle)
    floor = FLOOR_SHARE * np.mean(sums[:-width]) + TINY
    log_ratios = np.log((sums[-len(usual) :] + floor) / (usual + floor))
    drift = _drift(log_ratios, width, cycle)
    swings = log_ratios - drift

    length = trailing_streak(np.sign(swings[-1]) * swings > np.log(factor))
    earlier = np.abs(swings[: len(swings) - length - width + 1])  # of the sums that end before the departure's first
    if length == 0 or len(earlier) < max(MIN_EARLIER, width // 2):
        return None
    if abs(swings[-1]) < max(WILD_MEDIANS * np.median(earlier), WILD_QUANTILES * np.quantile(earlier, HIGH_QUANTILE)):
        return None
    return Departure(float(sums[-1] / max(usual[-1] * np.exp(drift), floor)), length)


def _first_lag(width: int, cycle: int) -> int:
    """Returns the distance to the nearest earlier sum that has the same phase and does not overlap."""
    return math.ceil(width / cycle) * cycle


def _is_long_enough(sums: Floats, width: int, cycle: int) -> bool:
    earlier_swings = len(sums) - _first_lag(width, cycle) - width
    return earlier_swings >= MIN_EARLIER if cycle > 1 else earlier_swings > MIN_EARLIER


def _usual_sums(sums: Floats, width: int, cycle: int) -> Floats:
    """Returns what is usual for each sum but the first few, which have no earlier sum to be compared with."""
    first_lag = _first_lag(width, cycle)
    lags = first_lag + cycle * np.arange(USUAL_CYCLES if cycle > 1 else USUAL_PERIODS)
    lagged = [np.append(np.full(lag, np.nan), sums[:-lag]) for lag in lags if lag < len(sums)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first columns are all NaN
        return np.asarray(np.nanmedian(lagged, axis=0)[first_lag:])


def _drift(log_ratios: Floats, width: int, cycle: int) -> float:
    """Returns the median of the latest log ratios that do not overlap the last sum, or 0 where there is no cycle."""
    if cycle == 1:
        return 0.0
    count = max(MIN_DRIFT_PERIODS, 2 * cycle) + 2 * width
    return float(np.median(log_ratios[:-width][-count:]))
