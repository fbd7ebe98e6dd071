"""The lengths of streaks of True in a one-dimensional mask."""

import numpy as np

from flowrec.arrays import Mask


def leading_streak(mask: Mask) -> int:
    """Counts the True values before the first False."""
    return len(mask) if mask.all() else int(mask.argmin())


def trailing_streak(mask: Mask) -> int:
    """Counts the True values after the last False."""
    return leading_streak(mask[::-1])


def longest_streak(mask: Mask) -> int:
    """Returns the largest number of consecutive True values."""
    breaks = np.flatnonzero(np.concatenate([[True], ~mask, [True]]))
    return int(np.diff(breaks).max()) - 1
