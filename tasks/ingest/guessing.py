"""Guesses from a history file which columns hold what, how its series group, and its frequency."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.columns import TIME_NAMES, Columns, time_parts, with_one_time
from flowrec.tasks.ingest.formats.dates import BadTime, is_date, parse_stamps
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.periods import coded_dates
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.words import folded, says_total

# Matched against a header's words.
AMOUNTS = (
    r"y|value",
    r"quantit\w*|qty|units?|\w*menge|anzahl|pieces|stue?ck|cantidad|demand|volume|count|cnt|sold"
    r"|parcels?|passengers?|trips|rides",
    r"sales|absatz|amount|orders|revenue|umsatz|ventas|ventes",
)
ASIDE = r"return\w*|retour\w*|stock|inventory|bestand|cost|margin|weight|target|budget|forecast"
LABEL = (
    r"id|no|nr|code|key|number|zip|sku|store|shop|item|product|brand|dept|department|artikel|filiale|depot|hub|branch"
)
DRIVER = r"\w*(price|preis|prix|holiday)|promo\w*|deal|discount|feat|open|campaign|aktion|temp|temperature|weather"
ROUTE = (r"origin|source|^from|^von|^start", r"via|hub|carrier", r"dest|target|^to($|[_ ])|^nach|^end")
MOST_KEYS = 6


@dataclass
class Guess:
    freq: str | int = "D"
    roll_up: bool = False
    periods: int = 0
    last: float | None = None  # seconds since 1970
    time: str | None = None  # None where the readers find it by themselves
    value: str | None = None
    other_values: list[str] = field(default_factory=list)
    drivers: list[str] = field(default_factory=list)
    route: list[str] = field(default_factory=list)
    groups: list[list[str]] = field(default_factory=list)
    series: list[str] = field(default_factory=list)  # if each has a column, or there is only one
    unused: list[str] = field(default_factory=list)


def guess(path: Path) -> Guess:
    table, found = read_table(path, ReadOptions(), TIME_NAMES[:4]), Guess()
    if len(across := [k for k, name in enumerate(table.header) if is_date(name)]) > 2:
        _timing(found, [table.header[k] for k in across])
        _grouping(found, table, [k for k in range(across[0]) if table.header[k]])
        return found
    parts = time_parts(table, Columns())
    freq = (
        "W"
        if "week" in parts and "month" not in parts
        else "QS"
        if "quarter" in parts and "month" not in parts
        else "MS"
    )
    dated = next((k for k in range(len(table.header)) if _holds_dates(table, k) and k not in parts.values()), None)
    named = table.find(*TIME_NAMES[:4])
    if named is None and dated is not None and table.header[dated]:
        found.time = table.header[dated]
    table = with_one_time(table, Columns(found.time), Calendar("h" if "hour" in parts and dated is not None else freq))
    time = table.find(*[found.time] if found.time else TIME_NAMES)
    time = next((k for k in range(len(table.header)) if _holds_dates(table, k)), None) if time is None else time
    if time is None:
        raise InputError(f"{table.name} has no column of dates: its header has {some(table.header, 8)}")
    if table.header[time] and table.find(*TIME_NAMES) != time:
        found.time = table.header[time]
    codes, texts = table.labels(time, required=False)
    _timing(found, [text for text in texts if is_date(text) or text.isdecimal()])
    taken = {time, *time_parts(table, Columns()).values()}
    free = [k for k, name in enumerate(table.header) if name and k not in taken]
    numeric = [k for k in free if _holds_numbers(table, k)]
    if not numeric:
        raise InputError(f"{table.name} has no column of numbers to forecast: its header has {some(table.header, 8)}")
    if len(texts) == len(table) and not found.roll_up:
        ranks = {
            table.header[k]: _rank(table.header[k])
            for k in numeric
            if not says_total(table.header[k]) or len(numeric) == 1
        }
        found.series = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        found.unused = [name for name in ranks if name not in found.series]
        return found
    value = min(numeric, key=lambda k: _rank(table.header[k]))
    found.value, free = table.header[value], [k for k in free if k != value]
    found.drivers = [table.header[k] for k in free if _has(table.header[k], DRIVER)]
    free = [k for k in free if table.header[k] not in found.drivers]
    labels = [k for k in free if k not in numeric or _is_label(table.header[k])]
    found.other_values = [table.header[k] for k in free if k not in labels]
    labels = [k for k in labels if not _holds_dates(table, k) and not _follows(table.labels(k, False)[0], codes)]
    _grouping(found, table, labels, codes)
    return found


def _holds_dates(table: Table, column: int) -> bool:
    texts = [text for text in table.labels(column, False)[1][:50] if text]
    return bool(texts and np.mean([is_date(text) and not re.fullmatch(r"[\d.]{1,7}", text) for text in texts]) > 0.8)


def _holds_numbers(table: Table, column: int) -> bool:
    for decimal in ".,":
        with suppress(InputError):
            values = read_numbers(replace(table, options=ReadOptions(decimal=decimal)), [column])
            return not np.isnan(values).all() and not any(
                re.match(r"0\d", text) for text in table.labels(column, False)[1][:200]
            )
    return False


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))) or [""]


def _has(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


def _is_label(name: str) -> bool:
    return bool(re.fullmatch(LABEL, _words(name)[-1]))


def _rank(name: str) -> int:
    """The lower, the likelier that it is what flows."""
    if _is_label(name) or _has(name, DRIVER):
        return 9
    if _has(name, ASIDE):
        return 8
    return 0 if re.fullmatch(AMOUNTS[0], folded(name)) else next((k for k in (1, 2) if _has(name, AMOUNTS[k])), 5)


def _follows(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether each label of the other has only one of these beside it."""
    return len(pd.unique(other.astype(np.int64) * (one.max() + 1) + one)) == len(pd.unique(other))


def _timing(found: Guess, texts: list[str]) -> None:
    if texts and all(map(str.isdecimal, texts)):
        steps = np.unique(np.array(texts, dtype=np.int64))
        if not (kind := coded_dates(steps)) or kind[1] != "D":
            years = steps.min() >= 1900 and steps.max() < 2200
            found.freq, found.periods = kind[1] if kind else "YS" if years else 1, len(steps)
            return
    readings = []
    for order in ("dayfirst", "monthfirst"):  # where both fit, the more regular tells the frequency
        with suppress(BadTime):
            readings.append(np.unique(parse_stamps(texts, order, "").wall))
    if not readings or len(times := min(readings, key=_irregularity)) < 2:
        raise InputError(f"no frequency can be told from the times {some(texts, 3)}")
    gaps, days = np.diff(times), pd.to_datetime(times, unit="s")
    gap, found.last = int(pd.Series(gaps).mode()[0]), float(times[-1])
    if 28 * DAY <= gap <= 366 * DAY and (days.is_month_start.all() or days.is_month_end.all()):
        unit = "M" if gap < 80 * DAY else "Q" if gap < 300 * DAY else "Y"
        found.freq = unit + ("S" if days.is_month_start.all() else "E")
    elif gap >= 7 * DAY and not (gaps % (7 * DAY)).any():
        found.freq = "W" if gap == 7 * DAY else f"{gap // (7 * DAY)}W"
    elif not (gaps % DAY).any():
        found.freq = "B" if len(days) > 15 and days.dayofweek.max() < 5 else "D"
    elif gap >= 300 and not DAY % gap and not (gaps % gap).any() and (gaps == gap).mean() > 0.5:
        found.freq = pd.tseries.frequencies.to_offset(pd.Timedelta(seconds=gap)).freqstr
    else:
        found.freq, found.roll_up, gap = "D", True, DAY
    found.periods = round((times[-1] - times[0]) / gap) + 1


def _irregularity(times: np.ndarray) -> tuple[bool, int]:
    """The first days of twelve months are likelier than the first twelve days of one."""
    return not pd.to_datetime(times, unit="s").is_month_start.all(), np.diff(times).max(initial=0)


def _combined(columns: list[Any], rows: int) -> np.ndarray:
    found = np.zeros(rows, np.int64)
    for codes in columns:
        found = pd.factorize(found * (codes.max() + 1) + codes)[0]
    return found


def _grouping(found: Guess, table: Table, columns: list[int], times: np.ndarray | None = None) -> None:
    """A column whose labels each hold several of another's is its parent. One that only renames another is left out."""
    keys: dict[str, np.ndarray] = {}
    series = np.zeros(len(table), np.int64)
    labelled = {table.header[k]: table.labels(k, required=False) for k in columns}
    for name, (codes, labels) in sorted(labelled.items(), key=lambda one: len(one[1][1])):
        finer = _combined([series, codes], len(table))
        renames = any(_follows(codes, other) and _follows(other, codes) for other in keys.values())
        scattered = times is not None and (
            3 * (finer.max() + 1) > len(table) or ("" in labels and (codes == labels.index("")).mean() > 0.5)
        )
        if renames or scattered or len(keys) == MOST_KEYS or (len(labels) == 1 and len(labelled) > 1):
            found.unused.append(name)
        else:
            keys[name], series = codes, finer
    regular = times is not None and not found.roll_up
    for name in list(keys) if regular else ():  # one that changes over a series' time, such as a status
        others = _combined([codes for other, codes in keys.items() if other != name], len(table))
        if (
            len(keys) > 1
            and not _follows(keys[name], others)
            and _combined([others, times], len(table)).max() + 1 == len(table)
        ):
            found.drivers.append(name)
            del keys[name]
    if not keys:
        raise InputError(f"{table.name} has no column that names its series, such as a shop or a product; add one")
    names = [name for name in table.header if name in keys]
    stops = [[name for name in names if re.search(words, folded(name))] for words in ROUTE]
    if stops[0] and stops[2] and sorted(sum(stops, [])) == sorted(names):
        found.route = sum(stops, [])
        return
    branches = [[other for other in keys if _follows(keys[other], keys[name])] for name in keys]
    found.groups = [*(one for one in branches if len(one) < len(keys)), list(keys)]
