"""Labels of periods that only the frequency, or the file's other labels, can explain.

Each rule gives the labels in a form that `dates` reads, or None if it does not apply.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.tasks.ingest.formats.dates import ORDERS, BadTime, full_year, is_date, parse_stamps
from flowrec.tasks.ingest.formats.text import ReadOptions

YEAR = r"(?P<year>(?:19|20|21)\d\d)"
NUMBERED = [re.compile(rf"{YEAR}[-./_ ]?(?P<k>\d\d?)"), re.compile(rf"(?P<k>\d\d?)[-./_ ]{YEAR}")]
FISCAL_YEAR = (
    r"(?:(?:fy|fiscal(?: year)?|gj)[-_' ]*(?P<year>\d{4}|\d\d)(?:[-/]\d{2,4})?|(?P<first>\d{4})[-/]\d\d(?=\W*q))"
)
FISCAL_PART = r"(?:(?P<kind>f?q|f?p|f?m)\W*(?P<k>\d\d?)|(?P<quarter>[1-4])q)"
FISCAL = [re.compile(rf"{FISCAL_YEAR}(?:[-_ ,/]*{FISCAL_PART})?"), re.compile(rf"{FISCAL_PART}[-_ ,/]*{FISCAL_YEAR}")]
PREFIXED = re.compile(r"([^\W\d][^\d]*?)(\d{1,15})")

SHORT = {
    "days": [
        (r"\d{5}", ["%y%j"]),
        (r"1\d{5}", ["1%y%j"]),
        (r"\d{6}", ["%y%m%d", "%d%m%y", "%m%d%y"]),
        (r"\d\d\W\d\d\W\d\d", ["%y%m%d"]),
    ],
    "months": [(r"\d\d[-/.]\d\d", ["%m%y", "%y%m"]), (r"\d{6}", ["%m%Y"])],
    "weeks": [(r"\d\d\W\d\d\W\d\d", ["%y%m%d"])],
}

Rule = Callable[[Sequence[str], Calendar, ReadOptions], list[str] | None]


def is_weekly(calendar: Calendar) -> bool:
    return calendar.unit == "day" and calendar.step % 7 == 0


def fiscal(text: str) -> tuple[int, int, int] | None:
    """The year, the months into it, and the months spanned."""
    if not (found := FISCAL[0].fullmatch(text.lower()) or FISCAL[1].fullmatch(text.lower())):
        return None
    size = 3 if found["quarter"] or "q" in (found["kind"] or "") else 1 if found["kind"] else 12
    months = size * (int(found["k"] or found["quarter"] or 1) - 1)
    return (full_year(found["year"] or found["first"]), months, size) if 0 <= months < 12 else None


def _numbered(texts: Sequence[str]) -> list[tuple[str, int]] | None:
    """Each as a year and a number, if all are."""
    found = []
    for text in texts:
        if not (one := NUMBERED[0].fullmatch(text) or NUMBERED[1].fullmatch(text)):
            return None
        found.append((one["year"], int(one["k"])))
    return found


def _steps_with_a_prefix(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """`d_1`, `d_2`."""
    return prefixed_steps(texts) if calendar.unit == "step" else None


def prefixed_steps(texts: Sequence[str]) -> list[str] | None:
    found = [one for text in texts if (one := PREFIXED.fullmatch(text))]
    return [one[2] for one in found] if len(found) == len(texts) and len({one[1] for one in found}) == 1 else None


def _fiscal_periods(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> list[str] | None:
    """`FY19 Q1`."""
    if calendar.unit == "step" or not fiscal(texts[0]):
        return None
    found = []
    for position, one in enumerate(map(fiscal, texts)):
        if one is None:
            raise BadTime(position, "is no fiscal year, quarter or month, unlike the file's other times")
        if options.fiscal_offset is None:
            year, key = one[0], options.key("fiscal_offset")
            raise BadTime(
                position,
                f"is a fiscal period; set {key} to the months from January {year} to the start of this fiscal year: "
                f"-3 for October {year - 1}, 3 for April {year}",
            )
        found.append(str(np.datetime64(f"{one[0]}-01") + one[1] + options.fiscal_offset))
    return found


def _iso_weeks(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """`202437`, `2024-37` or `37/2024` under a weekly frequency, unless the years end at 12."""
    short = all(re.fullmatch(r"(2[2-9]|[34]\d)(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts)
    if not is_weekly(calendar) or not (found := _numbered([f"20{text}" for text in texts] if short else texts)):
        return None
    if max(k for _, k in found) <= 12 and len({year for year, _ in found}) > 1:
        raise BadTime(0, f"is a month, which contradicts `freq: {calendar.freq}`")
    return [f"{year}-W{k:02}" for year, k in found]


def _numbered_quarters(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """`2019.1` to `2019.4`, which would pass for January to April."""
    if calendar.unit != "month" or not (found := _numbered(texts)) or not all(1 <= k <= 4 for _, k in found):
        return None
    numbers, quarterly = {k for _, k in found}, calendar.step % 3 == 0
    turns = any((str(int(year) + 1), 1) in found for year, k in found if k == 4)  # four is followed by one
    if all(re.fullmatch(r"\d{4}\.?\d", text) for text in texts) and (quarterly or turns):
        evident = True
    else:
        evident = turns and numbers >= {2, 3}
    if evident and not quarterly:
        raise BadTime(0, "looks like a quarter, for no year goes beyond 4; set `freq: QS`, or write it as 2019-01-01")
    if not evident and quarterly and numbers != {1} and all(len(re.sub(r"\D", "", text)) == 5 for text in texts):
        raise BadTime(0, "can be a quarter or a month; write it as 2019 Q1 or 2019-01-01")
    return [f"{year} Q{k}" for year, k in found] if evident else None


def _unreadable_months(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Refuses `2023005`, a posting period that would pass for 5 January, and `2019.1` that stands for October too."""
    if calendar.unit != "month":
        return None
    if all(re.fullmatch(r"\d{4}\W?0(0\d|1[0-6])", text) for text in texts):
        raise BadTime(0, "can be a day of the year or a fiscal period; write it as 2023-05")
    for position, text in enumerate(texts):
        if re.fullmatch(r"\d{4}\.1", text) and f"{text}0" not in texts and f"{text}1" in texts:
            raise BadTime(position, "can be January, or October without its last zero; write it as 2019-10")
    return None


def _short_forms(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Forms with a short year, where the usual reading fails, or scatters what is consecutive over decades."""
    kind = "weeks" if is_weekly(calendar) else "months" if calendar.unit == "month" else "days"
    for shape, forms in SHORT[kind] if calendar.unit not in ("step", "second") else ():
        if not all(re.fullmatch(shape, text) for text in texts):
            continue
        usual = _extent(texts)
        readings = [one for form in forms if (one := _read_as(texts, form))]
        extents = [_extent(one) or 0 for one in readings]
        if not readings or (
            usual is not None and not (usual > 5 * min(extents) + 60 or _is_short_ordinal(texts, readings[0]))
        ):
            continue
        if len({tuple(one) for one, extent in zip(readings, extents, strict=True) if extent <= 2 * min(extents)}) > 1:
            raise BadTime(0, "can be read in several orders; write it as 2013-01-31")
        return readings[int(np.argmin(extents))]
    return None


def _read_as(texts: Sequence[str], form: str) -> list[str] | None:
    try:
        days = [datetime.strptime(re.sub(r"\W", "", text), form) for text in texts]
    except ValueError:
        return None
    return [
        day.replace(year=full_year(f"{day.year % 100:02}") if "%y" in form else day.year).date().isoformat()
        for day in days
    ]


def _extent(texts: Sequence[str]) -> int | None:
    """In days, by the order that keeps them closest."""
    found = []
    for order in ORDERS:
        with suppress(BadTime):
            wall = parse_stamps(texts, order, "").wall
            found += [int(np.ptp(wall)) // DAY] * bool(wall.min() > -270 * 365 * DAY and wall.max() < 230 * 365 * DAY)
    return min(found, default=None)


def _is_short_ordinal(texts: Sequence[str], days: list[str]) -> bool:
    """`23001` is a spreadsheet's 21 December 1962 too, and we keep to the nearer."""
    return len(texts[0]) == 5 and max(days) >= "2010" and max(map(int, texts)) < 32_000


RULES: dict[str, Rule] = {
    "steps with a prefix": _steps_with_a_prefix,
    "fiscal periods": _fiscal_periods,
    "ISO weeks": _iso_weeks,
    "numbered quarters": _numbered_quarters,
    "unreadable months": _unreadable_months,
    "short years": _short_forms,
}


def plainly(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> tuple[Sequence[str], str | None]:
    """The labels, and the name of the rule that respelt them."""
    for name, rule in RULES.items() if len(texts) else ():
        if found := rule(texts, calendar, options):
            return found, name
    return texts, None


def coded_dates(steps: Ints) -> tuple[str, str] | None:
    """What these whole numbers are, and its frequency, if they spell dates."""
    for base, most, kind in (
        (10, 4, ("quarters", "QS")),
        (100, 12, ("months", "MS")),
        (100, 53, ("weeks", "W")),
        (1000, 366, ("days of the year", "D")),
        (10_000, 1231, ("days", "D")),
    ):
        years, rest = np.divmod(steps, base)
        if ((years >= 1900) & (years < 2200) & (rest >= 1) & (rest <= most)).all():
            return kind
    years, rest = np.divmod(steps, 100)
    short = (
        ((years >= 10) & (years < 50) & (rest >= 1) & (rest <= 53)).all()
        and np.ptp(years)
        and rest.max() in (12, 52, 53)
    )
    return (("weeks", "W") if rest.max() > 12 else ("months", "MS")) if short else None


def is_time(text: str, calendar: Calendar) -> bool:
    """Whether one label looks like a time, though it may not suit the frequency."""
    if calendar.unit == "step" and re.fullmatch(r"[+-]?\d+(\.0*)?", text):
        return True
    return is_date(text) or bool(fiscal(text)) or _numbered([text]) is not None
