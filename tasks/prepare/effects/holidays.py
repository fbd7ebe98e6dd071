"""The effect of holidays on the logarithm of each series.

It is first estimated for all series together, as a_t + b_t · (a Sunday − that day), where a and b are sums over the
holidays near t. Each coefficient's prior variance is learnt, so most days around a holiday end up with none. A holiday
that the history lacks does what the others do. Each series then departs from that as far as its own history shows.
"""

from collections.abc import Callable

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.prepare.effects.filters import by_phase, irregular, week_length
from flowrec.tasks.prepare.holidays import AROUND, by_name, grain, holiday_counts, local_days
from flowrec.tasks.prepare.tables import total

MOST_NAMES = 60  # with an effect of their own; the rarer holidays share one
DOUBT = 6.0  # a series' noise counts this many times over, since it is worse around holidays
FIRM = 6  # the weight of the usual variance against that of one coefficient
LIKE_SUNDAY = 0.5  # how far a public holiday is taken to be, until the history shows one


def holiday_effects(
    logs: Table, known: Table, weights: Floats, holidays: list[Holiday], calendar: Calendar, periods: Ints, cycle: int
) -> Callable[[Floats, Mask], Floats]:
    """What gives some series × period from their `logs` and `known`.

    `periods` run on through the horizon, and `weights` say how far each series speaks for all.
    """
    count, to_sunday = logs.shape[1], _to_sunday(calendar, periods, logs.shape[1])
    marks, spreads = _columns(holidays, calendar, periods, count)
    public = holiday_counts([one for one in holidays if one.public], calendar, periods).clip(0, 1)

    def sums(logs: Floats, known: Mask, weights: Floats) -> Floats:
        return np.concatenate([weights @ (known * irregular(logs, cycle)), weights @ known, weights @ to_sunday(logs)])

    rest, shares, gap = np.split(total(sums, logs, known, weights), [count, 2 * count])
    gap = gap / weights.sum()
    usual = rest / np.maximum(shares, 1e-300) - irregular(LIKE_SUNDAY * (public * gap)[:count], cycle)
    design, size = np.vstack([marks, marks * gap]), max(np.abs(gap).mean(), 0.2)
    seen = irregular(design[:, :count], cycle)
    common = _sparse_fit(seen, usual, np.concatenate([spreads, spreads / size]) ** 2)
    added, scaled = common.reshape(2, -1) @ marks

    design = np.vstack([design, common @ design + LIKE_SUNDAY * public * gap])
    design *= np.append(0.3 * np.abs(common) + 0.15 * np.concatenate([spreads, spreads / size]), 0.4)[:, None]
    basis, sizes, times = np.linalg.svd(irregular(design[:, :count], cycle), full_matrices=False)
    departures = basis.T @ design

    def of_series(logs: Floats, known: Mask) -> Floats:
        effects = added + (scaled + LIKE_SUNDAY * public) * to_sunday(logs)
        left = irregular(logs - effects[:, :count], cycle) * known
        along, squares, counts = left @ times.T, (left**2).sum(axis=1), np.maximum(known.sum(axis=1), 1)
        taken = np.zeros_like(along)
        for _ in range(3):  # the noise is what the departures leave
            noise = (squares - (along**2 * taken * (2 - taken)).sum(axis=1)).clip(0) / (
                counts - taken.sum(axis=1)
            ).clip(1)
            inverse = 1 / (sizes**2 + DOUBT * _per_day(calendar) * noise[:, None] + 1e-9)
            taken = sizes**2 * inverse
        return np.asarray(effects + (along * sizes * inverse) @ departures)

    return of_series


def _per_day(calendar: Calendar) -> float:
    """Errors within a day go together, so its periods count for less than their number."""
    return max(week_length(calendar) / 7 / 3, 1.0)


def _columns(holidays: list[Holiday], calendar: Calendar, periods: Ints, count: int) -> tuple[Floats, Floats]:
    """Column × period, for all holidays and for each, at each distance; and how large an effect is likely there."""
    reach, itself = AROUND[grain(calendar)], holiday_counts(holidays, calendar, periods) > 0
    kinds = [[one for one in holidays if one.public == public] for public in (True, False)]
    seen = [(holiday_counts(group, calendar, periods[:count]).sum(), group) for group in by_name(holidays).values()]
    named = [group for times, group in sorted(seen, key=lambda one: -one[0])[:MOST_NAMES] if times]
    reach, columns, spreads = min(reach, max(2 * MOST_NAMES // max(len(named), 1), 2)), [], []
    for k, group in enumerate([*kinds, *named]):
        for shift in range(-reach, reach + 1):
            column = holiday_counts(group, calendar, periods, shift) * ~(itself & (shift != 0 and reach > 1))
            if column[:count].any() and (k >= len(kinds) or abs(shift) <= 1):
                columns.append(column)
                spreads.append(0.25 / (1 + 1.5 * abs(shift)))
    return np.array(columns).reshape(-1, len(periods)), np.array(spreads)


def _to_sunday(calendar: Calendar, periods: Ints, count: int) -> Callable[[Floats], Floats]:
    """By how much each series usually differs on a Sunday at that time of day; nothing for longer periods."""
    week = week_length(calendar)
    if week % 7 or not 0 < week <= count:
        return lambda logs: np.zeros((len(logs), len(periods)))
    recent = min(count // week, 26) * week
    phase, weekday = (np.arange(len(periods)) - count + recent) % week, (local_days(calendar, periods) + 3) % 7

    def gaps(logs: Floats) -> Floats:
        profile = by_phase(logs[:, -recent:], week).mean(axis=1)
        return np.asarray(profile[:, (phase + (6 - weekday) * (week // 7)) % week] - profile[:, phase])

    return gaps


def _sparse_fit(design: Floats, target: Floats, variances: Floats) -> Floats:
    """The posterior mean under a Student prior of these variances, by expectation maximisation."""
    gram, moments, prior = design @ design.T, design @ target, variances
    noise, fit = target.var() + 1e-12, np.zeros(len(design))
    for _ in range(12):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / prior))
        fit = covariance @ moments / noise
        errors = target - fit @ design
        # Neighbouring errors go together, and a holiday is never quite the same twice.
        lasting = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, 0.9)
        noise = (errors @ errors + np.vdot(gram, covariance)) / len(target) * (1 + lasting) / (1 - lasting) + 1e-12
        prior = (0.1 * FIRM * variances + fit**2 + np.diag(covariance)) / (1 + FIRM)
    return fit
