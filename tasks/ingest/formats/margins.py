"""What surrounds a table's rows: titles, one or more header rows, and a footer."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.dates import QUARTERS, WEEKS, is_date
from flowrec.tasks.ingest.formats.words import folded, month_of, says_total

SAMPLE_ROWS, FOOTER_ROWS = 60, 16
YEAR = re.compile(r"(?i)(19|20)\d\d|fy\W?\d{2,4}")
COUNTED = re.compile(rf"({'|'.join((*QUARTERS, *WEEKS, 'p', 'm'))})?\W*\d\d?")
FOOTER = re.compile(
    r"^([*=_~-]{3}|# |©|\*+ |\(?\d\) )|^\W*[\d,.]+ (rows?|records?|lines?|zeilen|datensatze|lignes)\b"
    r"|^\W*(end|ende|fin|eof|trailer|sources?|quelle|fuente|fonte|bron|notes?|generated|created|printed|exported|erstellt"
    r"|stand|page|seite|report|copyright|confidential"
    r"|(grand )?total|rows?|records?|count|applied filters|run|anzahl|nombre de)\b"
)

Row = Sequence[str]


class NoRows(InputError):
    """A file with no data, which among several is no fault."""


def plain(name: str) -> str:
    """A header as it is compared: case, spaces and underscores do not count."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", name).casefold()


def find_header(rows: Sequence[Row], name: str, expected: Collection[str]) -> tuple[int, list[str], str]:
    """The header's last row, its cells, and what to note if it has several rows."""
    top = _header_row(rows, name, expected)
    for last in range(max(top - 1, 1), min(top + 3, len(rows))):
        for first in range(max(last - 2, 0), min(last, top + 1)):
            if header := _years_above(rows[first : last + 1]):
                if top > last and not _names_below(header, rows[top], expected):
                    continue
                below = rows[last + 1] if last + 1 < len(rows) else []
                named = _names_below(header, below, expected)
                return last + bool(named), named or header, ", years above the header"
    for last in (top, top + 1):
        if 0 < last < len(rows) and (header := _names_below(rows[last - 1], rows[last], expected)):
            return last, header, ", two header rows"
    return top, list(rows[top]), ""


def _header_row(rows: Sequence[Row], name: str, expected: Collection[str]) -> int:
    """The first row with the most expected names, or else the first that is as wide as the table."""
    filled = [[k for k, cell in enumerate(row) if cell.strip()] for row in rows]
    if not any(filled):
        raise NoRows(f"{name} is empty")
    count, reach = np.percentile([(len(f), f[-1]) for f in filled if f], 70, axis=0, method="higher")
    wide = next(i for i, f in enumerate(filled) if f and len(f) >= count - 2 and f[-1] >= reach - (count > 9))
    known = [len({plain(cell) for cell in row[:50]}.intersection(expected)) for row in rows[: wide + 4]]
    best = max(range(len(known)), key=lambda i: (known[i], i == wide))
    return best if known[best] and len(filled[best]) >= min(len(filled[wide]), 2) else wide


def _years_above(rows: Sequence[Row]) -> list[str] | None:
    """Months, quarters or weeks in the last row, under a year that stands above the first of them, or above each."""
    width = max(map(len, rows))
    years, *lower = ([cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows)
    dated = [k for k, cell in enumerate(years) if YEAR.fullmatch(cell)]
    if (
        not dated
        or not dated[0]
        or not all(YEAR.match(cell) or not re.search(r"\d", cell) for cell in years[dated[0] :])
    ):
        return None
    header, year, parts = [], "", []
    for k, cell in enumerate(years):
        year = cell if k in dated else "" if cell else year
        own = next((row[k] for row in lower[::-1] if row[k]), "")
        header.append(f"{year} {own}" if year and own else own or cell)
        if year and lower[-1][k]:
            parts.append((year, folded(own).rstrip(".")))
    valid = {one for one in parts if COUNTED.fullmatch(one[1]) or (one[1].isalpha() and month_of(one[1]))}
    several = len(valid) > len({year for year, _ in valid})
    return header if several and len(valid) >= 0.6 * len(parts) else None


def _names_below(upper: Row, lower: Row, expected: Collection[str]) -> list[str] | None:
    """pandas puts the names of a pivot's label columns in a row of their own, below the periods."""
    names = [cell.strip() for cell in lower]
    count = next((k for k, cell in enumerate(names) if not cell), len(names))
    if any(names[count:]) or len(upper) < count + 2 or not any(plain(cell) in expected for cell in names[:count]):
        return None
    return [*names[:count], *upper[count:]] if all(cell.strip() for cell in upper[count : count + 2]) else None


def footer_length(rows: Sequence[Row], width: int) -> int:
    """How many of these last rows are remarks: they say so, or are a few words after an empty row."""
    count, cells = 0, [[cell.strip() for cell in row if cell.strip()] for row in rows]
    for k in range(len(rows) - 1, 0, -1):
        if not (own := cells[k]):
            count = len(rows) - k
            continue
        wordy = not is_date(own[0]) and not re.fullmatch(r"[-+]?\d[\d.,:/ -]*", own[0])
        unlike = len(own) == 1 or own[0].upper() in ("TRAILER", "EOF") or len(rows[k]) < width or own[0].endswith(":")
        if width < 2 or not wordy or len(own) >= width + own[0].endswith(":"):
            break
        if (
            unlike
            and (FOOTER.search(folded(own[0])) or own[0].endswith(":") or says_total(own[0]))
            and count == len(rows) - k - 1
        ):
            count += 1
        elif not unlike and not FOOTER.search(folded(own[0])):
            break
    return count
