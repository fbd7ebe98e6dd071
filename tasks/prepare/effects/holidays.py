"""The effect of holidays on the logarithm of each series.

The effect is first estimated for all series together. In period t it is

    a_t + b_t · g_t,

where g_t, the *Sunday gap*, is how much a series usually differs on a Sunday from the weekday of t. Both a_t and b_t
are sums of coefficients for the *marks* at t: one for each holiday and each distance from it. Each coefficient's prior
variance is learnt, so most days around a holiday end up with no effect. There are marks for all public holidays and for
all other dates too, so a holiday that the history lacks does what the others do.

Each series then departs from the common effect as far as its own history shows, by ridge regression.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import TINY, Floats, Ints, Mask
from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.prepare.effects.filters import by_phase, irregular, week_length
from flowrec.tasks.prepare.holidays import grain, holiday_counts, holidays_by_name, local_days
from flowrec.tasks.prepare.tables import sum_over_blocks

# These choose the marks.
MAX_NAMES = 60  # holidays with an effect of their own; the rarer ones only have the effect of their kind
MAX_DISTANCE = {"day": 7, "week": 1, "month": 0}  # by grain: how far before and after a holiday it may have an effect
DISTANCE_BUDGET = 120  # with many names the distance shrinks to this divided by their number,
MIN_SHRUNK_DISTANCE = 2  # but not below this
MAX_KIND_DISTANCE = 1  # for the marks that all holidays of a kind share

# These are the priors of the common effect. A scale is a standard deviation.
MARK_SCALE = 0.25  # on the holiday itself
SCALE_DECAY = 1.5  # at a distance d, the scale is divided by 1 + SCALE_DECAY · d
LIKE_SUNDAY = 0.5  # b on a public holiday, until the history shows one: it is halfway to a Sunday
MIN_GAP_SIZE = 0.2  # b's scale is a's divided by the mean size of the Sunday gap, or by this if that is more
SUNDAY_WEEKS = 26  # the Sunday gap is learnt from the last so many weeks

# These steer the estimate of the common effect.
COMMON_ITERATIONS = 12
PRIOR_WEIGHT = 6  # of the usual variance, against a weight of 1 for what one coefficient shows
USUAL_VARIANCE_SHARE = 0.1  # of a coefficient's initial variance
MAX_AUTOCORRELATION = 0.9
MIN_COMMON_NOISE = 1e-12

# These are the scales of a series' departure from the common effect.
DEPARTURE_OF_COEFFICIENT = 0.3  # for one mark: this share of its common coefficient,
DEPARTURE_OF_SCALE = 0.15  # plus this share of its prior scale
DEPARTURE_OF_WHOLE = 0.4  # for the size of the common effect as a whole

# These steer the estimate of a series' departure.
DEPARTURE_ITERATIONS = 3
NOISE_INFLATION = 6.0  # a series' noise counts this many times over, because it is worse around holidays
INDEPENDENT_PER_DAY = 3  # errors within a day go together, so a day counts as this many periods at most
MIN_RIDGE = 1e-9

THURSDAY = 3  # the weekday of 1970-01-01, where Monday is 0
SUNDAY = 6


@dataclass(frozen=True)
class HolidayModel:
    """The common effect of holidays, and the directions in which a series may depart from it.

    The directions are the singular vectors of the marks' irregular part, in which a ridge regression is diagonal.
    """

    a: Floats  # (all periods,)
    b: Floats  # (all periods,)
    sunday_gaps: Callable[[Floats], Floats]  # gives g `(series, all periods)` from the logarithms
    directions: Floats  # (directions, periods), orthonormal
    singular_values: Floats  # (directions,)
    direction_effects: Floats  # (directions, all periods): the effect of a coefficient of 1 in each direction
    noise_factor: float  # the ridge is a series' noise times this
    cycle: int

    def effects(self, logs: Floats, usable: Mask) -> Floats:
        """Returns the effects `(series, all periods)` on series whose logarithms have the shape `(series, periods)`."""
        common = self.a + self.b * self.sunday_gaps(logs)
        residuals = irregular(logs - common[:, : logs.shape[1]], self.cycle) * usable
        projections = residuals @ self.directions.T
        squares = (residuals**2).sum(axis=1)
        counts = np.maximum(usable.sum(axis=1), 1)

        # The ridge depends on the noise, and the noise is what the departures leave.
        fitted_shares = np.zeros_like(projections)  # of each projection
        for _ in range(DEPARTURE_ITERATIONS):
            explained = (projections**2 * fitted_shares * (2 - fitted_shares)).sum(axis=1)
            noise = (squares - explained).clip(0) / (counts - fitted_shares.sum(axis=1)).clip(1)
            inverse = 1 / (self.singular_values**2 + self.noise_factor * noise[:, None] + MIN_RIDGE)
            fitted_shares = self.singular_values**2 * inverse
        coefficients = projections * self.singular_values * inverse
        return np.asarray(common + coefficients @ self.direction_effects)


def fit_holidays(
    logs: Table, usable: Table, weights: Floats, holidays: list[Holiday], calendar: Calendar, periods: Ints, cycle: int
) -> HolidayModel:
    """Estimates the common effect of the holidays.

    Args:
        logs, usable: `(series, periods)`, the logarithms and which of them may be regressed.
        weights: `(series,)`, how much each series counts in the common effect.
        periods: All periods, through the horizon.
    """
    past_count = logs.shape[1]
    sunday_gaps = _sunday_gap_function(calendar, periods, past_count)
    mean_irregular, mean_gap = _weighted_means(logs, usable, weights, sunday_gaps, cycle)
    marks, mark_scales = _marks(holidays, calendar, periods, past_count)
    public = holiday_counts([holiday for holiday in holidays if holiday.public], calendar, periods).clip(0, 1)

    # The design has a row for each coefficient of a, and then one for each of b.
    design = np.vstack([marks, marks * mean_gap])
    scales = np.concatenate([mark_scales, mark_scales / max(np.abs(mean_gap).mean(), MIN_GAP_SIZE)])
    target = mean_irregular - irregular(LIKE_SUNDAY * (public * mean_gap)[:past_count], cycle)
    coefficients = _sparse_fit(irregular(design[:, :past_count], cycle), target, scales**2)
    a, learnt_b = coefficients.reshape(2, -1) @ marks

    # A series may depart in each coefficient, and in the size of the whole effect. Each row is scaled by its prior.
    design = np.vstack([design, coefficients @ design + LIKE_SUNDAY * public * mean_gap])
    departure_scales = DEPARTURE_OF_COEFFICIENT * np.abs(coefficients) + DEPARTURE_OF_SCALE * scales
    design *= np.append(departure_scales, DEPARTURE_OF_WHOLE)[:, None]
    basis, singular_values, directions = np.linalg.svd(irregular(design[:, :past_count], cycle), full_matrices=False)

    periods_per_day = week_length(calendar) / 7
    return HolidayModel(
        a=a,
        b=learnt_b + LIKE_SUNDAY * public,
        sunday_gaps=sunday_gaps,
        directions=directions,
        singular_values=singular_values,
        direction_effects=basis.T @ design,
        noise_factor=NOISE_INFLATION * max(periods_per_day / INDEPENDENT_PER_DAY, 1.0),
        cycle=cycle,
    )


def _weighted_means(
    logs: Table, usable: Table, weights: Floats, sunday_gaps: Callable[[Floats], Floats], cycle: int
) -> tuple[Floats, Floats]:
    """Returns the means over all series of the usable irregular part `(periods,)` and of g `(all periods,)`."""
    past_count = logs.shape[1]

    def sums_of(block_logs: Floats, block_usable: Mask, block_weights: Floats) -> Floats:
        irregular_sum = block_weights @ (block_usable * irregular(block_logs, cycle))
        return np.concatenate([irregular_sum, block_weights @ block_usable, block_weights @ sunday_gaps(block_logs)])

    sums = sum_over_blocks(sums_of, logs, usable, weights)
    irregular_sum, usable_weight, gap_sum = np.split(sums, [past_count, 2 * past_count])
    return irregular_sum / np.maximum(usable_weight, TINY), gap_sum / weights.sum()


def _marks(holidays: list[Holiday], calendar: Calendar, periods: Ints, past_count: int) -> tuple[Floats, Floats]:
    """Returns the marks `(marks, all periods)` that occur in the past, and the prior scale of each."""
    public = [holiday for holiday in holidays if holiday.public]
    others = [holiday for holiday in holidays if not holiday.public]
    named_groups = _commonest_names(holidays, calendar, periods[:past_count])
    affordable_distance = max(DISTANCE_BUDGET // max(len(named_groups), 1), MIN_SHRUNK_DISTANCE)
    distance = min(MAX_DISTANCE[grain(calendar)], affordable_distance)
    kind_distance = min(distance, MAX_KIND_DISTANCE)
    groups = [(public, kind_distance), (others, kind_distance), *((group, distance) for group in named_groups)]

    is_holiday = holiday_counts(holidays, calendar, periods) > 0
    marks = []
    scales = []
    for group, max_shift in groups:
        for shift in range(-max_shift, max_shift + 1):
            mark = holiday_counts(group, calendar, periods, shift)
            if shift != 0 and grain(calendar) == "day":
                mark[is_holiday] = 0  # a day that is a holiday itself does not also count as near another
            if mark[:past_count].any():
                marks.append(mark)
                scales.append(MARK_SCALE / (1 + SCALE_DECAY * abs(shift)))
    return np.array(marks).reshape(-1, len(periods)), np.array(scales)


def _commonest_names(holidays: list[Holiday], calendar: Calendar, past_periods: Ints) -> list[list[Holiday]]:
    """Returns the holidays of each name that the past has, commonest first, and of `MAX_NAMES` names at most."""
    groups = holidays_by_name(holidays)
    counts = {name: holiday_counts(group, calendar, past_periods).sum() for name, group in groups.items()}
    commonest = sorted(groups, key=lambda name: -counts[name])[:MAX_NAMES]
    return [groups[name] for name in commonest if counts[name]]


def _sunday_gap_function(calendar: Calendar, periods: Ints, past_count: int) -> Callable[[Floats], Floats]:
    """Returns the function that gives g `(series, all periods)` from logarithms `(series, periods)`.

    A period is compared with a Sunday at the same time of day. The gap is zero where the calendar has no Sundays of
    their own, or the history is shorter than a week.
    """
    week = week_length(calendar)
    if week % 7 != 0 or not 0 < week <= past_count:
        return lambda logs: np.zeros((len(logs), len(periods)))
    recent_count = min(past_count // week, SUNDAY_WEEKS) * week
    phases = (np.arange(len(periods)) - past_count) % week  # the recent weeks end at the cutoff
    weekdays = (local_days(calendar, periods) + THURSDAY) % 7
    sunday_phases = (phases + (SUNDAY - weekdays) * (week // 7)) % week

    def sunday_gaps(logs: Floats) -> Floats:
        usual_week = by_phase(logs[:, -recent_count:], week).mean(axis=1)
        return np.asarray(usual_week[:, sunday_phases] - usual_week[:, phases])

    return sunday_gaps


def _sparse_fit(design: Floats, target: Floats, initial_variances: Floats) -> Floats:
    """Regresses a target `(periods,)` on a design `(coefficients, periods)`, and returns the posterior mean.

    The prior is Student's t, which keeps most coefficients near zero and lets a few be large. Expectation maximisation
    learns each coefficient's variance, and the noise.
    """
    gram = design @ design.T
    moments = design @ target
    variances = initial_variances
    noise = target.var() + MIN_COMMON_NOISE
    for _ in range(COMMON_ITERATIONS):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / variances))
        coefficients = covariance @ moments / noise
        errors = target - coefficients @ design

        # Neighbouring errors go together, and a holiday is never quite the same twice. So the noise is inflated as
        # that of a mean of autocorrelated errors would be.
        autocorrelation = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + TINY), 0, MAX_AUTOCORRELATION)
        mean_square = (errors @ errors + np.vdot(gram, covariance)) / len(target)
        noise = mean_square * (1 + autocorrelation) / (1 - autocorrelation) + MIN_COMMON_NOISE

        weighted_usual = USUAL_VARIANCE_SHARE * PRIOR_WEIGHT * initial_variances
        variances = (weighted_usual + coefficients**2 + np.diag(covariance)) / (1 + PRIOR_WEIGHT)
    return coefficients
