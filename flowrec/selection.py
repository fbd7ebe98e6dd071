"""Chooses among candidates by their backtest scores without chasing noise."""

import numpy as np
from scipy import special

from flowrec.arrays import Floats

# With one window there is no variation to judge by, so a challenger must win by this share of the favourite's score.
SINGLE_WINDOW_MARGIN = 0.1
MIN_MARGIN = 0.001  # a win by a smaller share is no reason to switch, however steady it is
SIGNIFICANCE = 0.25  # of the test of a single challenger; it is divided by the square root of their number


def choose(scores: Floats, favourite: int, caution: float, overlap: float = 1.0) -> int:
    """Returns the best of the candidates that beat the favourite by more than chance would, or else the favourite.

    Args:
        scores: `(candidates, windows)`; lower is better. A window in which any score is NaN is left out.
        favourite: the row of the candidate that is kept in case of doubt.
        caution: a challenger's mean gain must exceed this many times the gain that chance could explain.
        overlap: how many windows share each step. Such windows count for that much less.
    """
    complete_windows = ~np.isnan(scores).any(axis=0)
    scores = scores[:, complete_windows]
    candidate_count, window_count = scores.shape
    if not window_count or candidate_count == 1:
        return favourite

    gains = scores[favourite] - scores
    if window_count == 1:
        chance_gain = np.full(candidate_count, SINGLE_WINDOW_MARGIN * scores[favourite, 0])
    else:
        chance_gain = _t_bound(gains, overlap)
    required_gain = caution * np.maximum(chance_gain, MIN_MARGIN * scores[favourite].mean())
    clear_winners = gains.mean(axis=1) > required_gain
    if not clear_winners.any():
        return favourite
    return int(np.where(clear_winners, scores.mean(axis=1), np.inf).argmin())


def _t_bound(gains: Floats, overlap: float) -> Floats:
    """Returns a one-sided t bound on each candidate's mean gain, which is stricter the more challengers there are."""
    candidate_count, window_count = gains.shape
    independent_windows = 1 + (window_count - 1) / overlap
    critical_value = special.stdtrit(window_count - 1, 1 - SIGNIFICANCE / np.sqrt(candidate_count - 1))
    return critical_value * gains.std(axis=1, ddof=1) / np.sqrt(independent_windows)
