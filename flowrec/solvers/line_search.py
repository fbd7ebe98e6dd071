"""Finds how far to go along a direction in which the dual rises.

The multipliers put a pull g on each series, and each series responds with the adjustment x(g) that minimises its
cost + g · x within its bounds. `flowrec.solvers` defines these symbols. A step of length t changes the pull to
g + t · change. The dual is concave, and its slope along the step is

    slope(t) = slope(0) + change · (x(g + t · change) − x(g)),

so the search needs only the responses, and never the dual's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats

MAX_TRIALS = 60
GROWTH = 4  # a step is lengthened by this factor until it overshoots
ENDLESS_LENGTH = 1e12  # a dual that still rises here is taken to rise for ever

# These are shares of slope(0). A step is accepted if its slope lies between MIN_SLOPE and MAX_SLOPE.
MIN_SLOPE = -1e-6
MAX_SLOPE = 0.5
AIMED_SLOPE = 0.02  # a little short of the peak, where the dual has surely risen


class Response(NamedTuple):
    """How the series respond to a pull g. Both arrays are (series,)."""

    x: Floats
    sensitivity: Floats  # −dx/dg, which is zero for a series that a bound holds


Respond = Callable[[Floats], Response]


class _Trial(NamedTuple):
    length: float
    slope: float


def search(
    respond: Respond, g: Floats, change: Floats, x: Floats, first_slope: float, long_enough: float = np.inf
) -> tuple[float, Response] | None:
    """Returns a step length near the dual's peak, and the response there. `x` is the response to `g`.

    A step that is at least `long_enough` is accepted even though the dual still rises steeply after it.
    Returns None if the dual does not rise at all, or never stops rising, as when bounds conflict.
    """
    if not first_slope > 0:
        return None
    length = 1.0
    short = _Trial(0.0, first_slope)  # the longest step after which the dual still rises
    long = None  # the shortest one that is past the peak
    for attempt in range(MAX_TRIALS):
        response = respond(g + length * change)
        slope = first_slope + float(change @ (response.x - x))
        near_peak = MIN_SLOPE * first_slope <= slope <= MAX_SLOPE * first_slope
        if near_peak or (slope > 0 and length >= long_enough):
            return length, response

        if slope > 0:
            short = _Trial(length, slope)
        else:
            long = _Trial(length, slope)
        if long is not None:
            length = _length_between(short, long, AIMED_SLOPE * first_slope, attempt)
            continue
        length *= GROWTH
        if length > ENDLESS_LENGTH:
            return None

    if not short.length:
        return None
    return short.length, respond(g + short.length * change)


def _length_between(short: _Trial, long: _Trial, aimed_slope: float, attempt: int) -> float:
    """Interpolates to the aimed slope. That can stall, so after two attempts every other one bisects."""
    share = (short.slope - aimed_slope) / (short.slope - long.slope)
    bisect = attempt >= 2 and attempt % 2 == 0
    if bisect or not share > 0:
        share = 0.5
    return short.length + (long.length - short.length) * share
