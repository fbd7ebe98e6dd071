"""Chooses among candidates by their backtest scores without chasing noise."""

import numpy as np
from scipy import special

from flowrec.arrays import Floats

LONE_MARGIN = 0.1  # with one window there is no spread to judge by, so a challenger must win by this share
LEAST_MARGIN = 0.001  # a smaller win is no reason to switch, however steady


def choose(scores: Floats, favourite: int, caution: float, overlap: float = 1.0) -> int:
    """The best candidate among the favourite and those that beat it by more than chance would.

    `scores` is candidate × window, lower is better. A challenger's mean gain over the windows must exceed
    `caution` times a one-sided t bound, which tightens with the number of challengers. Windows that share
    their steps `overlap` times count for that much less.
    """
    scores = scores[:, ~np.isnan(scores).any(axis=0)]
    candidates, windows = scores.shape
    if not windows or candidates == 1:
        return favourite
    gains = scores[favourite] - scores
    if windows == 1:
        doubt = np.full(candidates, LONE_MARGIN * scores[favourite, 0])
    else:
        independent = 1 + (windows - 1) / overlap
        critical = special.stdtrit(windows - 1, 1 - 0.25 / np.sqrt(candidates - 1))
        doubt = critical * gains.std(axis=1, ddof=1) / np.sqrt(independent)
    clear = gains.mean(axis=1) > caution * np.maximum(doubt, LEAST_MARGIN * scores[favourite].mean())
    return int(np.where(clear, scores.mean(axis=1), np.inf).argmin()) if clear.any() else favourite
