"""Finds what surrounds a table's rows: titles, a header of one or more rows, and a footer."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.dates import QUARTER_WORDS, WEEK_WORDS, is_date
from flowrec.tasks.ingest.formats.words import folded, month_of, says_total

SAMPLE_ROWS = 60  # at the top, in which the header is looked for
SAMPLE_COLUMNS = 50  # at the left, in which the expected names are looked for
FOOTER_ROWS = 16  # at the end, in which a footer is looked for
USUAL_WIDTH_PERCENTILE = 70  # of the sampled rows' widths, which is taken for the table's
MAX_EMPTY_HEADER_CELLS = 2
WIDE_TABLE_CELLS = 10  # from this width on, the header may end one column early
MIN_PERIOD_SHARE = 0.6  # of the cells under a row of years that must be distinct periods

YEAR = re.compile(r"(?i)(19|20)\d\d|fy\W?\d{2,4}")  # 2024, FY24, fy 2024
# A numbered part of a year, in folded text: "q1", "kw 05", "p12", "m3" or just "7".
NUMBERED_PART = re.compile(rf"({'|'.join((*QUARTER_WORDS, *WEEK_WORDS, 'p', 'm'))})?\W*\d\d?")
# How a remark below a table starts, in folded text.
REMARK = re.compile(
    r"""
      ^([*=_~-]{3} | \#[ ] | © | \*+[ ] | \(?\d\)[ ])                      # a line or a footnote: "---", "(1) net"
    | ^\W*[\d,.]+[ ](rows?|records?|lines?|zeilen|datensatze|lignes)\b     # a count: "(1,204 rows affected)"
    | ^\W*(                                                                # a usual first word: "source: erp"
        end|ende|fin|eof|trailer|sources?|quelle|fuente|fonte|bron|notes?
        |generated|created|printed|exported|erstellt|stand|page|seite|report|copyright|confidential
        |(grand[ ])?total|rows?|records?|count|applied[ ]filters|run|anzahl|nombre[ ]de
    )\b
    """,
    re.VERBOSE,
)
DIGITS_AND_SEPARATORS = re.compile(r"[-+]?\d[\d.,:/ -]*")  # -1,234.5, 12:30, 2024/05

Row = Sequence[str]


class NoRows(InputError):
    """A file holds no data. Where it is one of several, that is no fault."""


class Header(NamedTuple):
    names: list[str]
    last_row: int  # counted from 0
    remark: str = ""  # what to add to the file's description if the header has several rows

    @property
    def body_start(self) -> int:
        """The first row of data, counted from 0."""
        return self.last_row + 1


def plain_name(name: str) -> str:
    """Returns a column's name as it is compared: "Unique ID", "unique-id" and "unique_id" all give "uniqueid"."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", name).casefold()


def find_header(rows: Sequence[Row], file_name: str, expected: Collection[str]) -> Header:
    """Finds the header among a file's first rows, and merges it into one row if it has several.

    `expected` holds names that the columns may have, in `plain_name` form.
    """
    main_row = _main_header_row(rows, file_name, expected)
    return (
        _header_with_years(rows, main_row, expected)
        or _header_of_two_rows(rows, main_row, expected)
        or Header(list(rows[main_row]), main_row)
    )


def _main_header_row(rows: Sequence[Row], file_name: str, expected: Collection[str]) -> int:
    """Returns the row with the most expected names, or else the first that is as wide as the table."""
    filled_columns = [[column for column, cell in enumerate(row) if cell.strip()] for row in rows]
    if not any(filled_columns):
        raise NoRows(f"{file_name} is empty")
    first_wide = _first_wide_row(filled_columns)

    candidates = rows[: first_wide + 4]  # a wide title may stand up to three rows above the header
    name_counts = [
        len({plain_name(cell) for cell in row[:SAMPLE_COLUMNS]}.intersection(expected)) for row in candidates
    ]
    if name_counts[first_wide] == max(name_counts):
        return first_wide
    most_named = name_counts.index(max(name_counts))
    # One cell alone, such as "Date" above a wider table, is a title.
    is_title = len(filled_columns[most_named]) < min(len(filled_columns[first_wide]), 2)
    return first_wide if is_title else most_named


def _first_wide_row(filled_columns: list[list[int]]) -> int:
    """Returns the first row that has about as many filled cells as is usual, and reaches as far to the right."""
    extents = [(len(columns), columns[-1]) for columns in filled_columns if columns]
    usual_count, usual_last = np.percentile(extents, USUAL_WIDTH_PERCENTILE, axis=0, method="higher")
    min_count = usual_count - MAX_EMPTY_HEADER_CELLS
    min_last = usual_last - 1 if usual_count >= WIDE_TABLE_CELLS else usual_last
    return next(
        row
        for row, columns in enumerate(filled_columns)
        if columns and len(columns) >= min_count and columns[-1] >= min_last
    )


def _header_with_years(rows: Sequence[Row], main_row: int, expected: Collection[str]) -> Header | None:
    """Looks around the main row for a row of periods that has a row of years one or two rows above it."""
    remark = ", years above the header"
    for period_row in range(max(main_row - 1, 1), min(main_row + 3, len(rows))):
        for year_row in range(max(period_row - 2, 0), min(period_row, main_row + 1)):
            names = _merge_years(rows[year_row : period_row + 1])
            if not names:
                continue
            row_below = rows[period_row + 1] if period_row + 1 < len(rows) else []
            with_label_names = _merge_label_names(names, row_below, expected)
            if with_label_names:
                return Header(with_label_names, period_row + 1, remark)
            if period_row >= main_row:  # the header must include the main row
                return Header(names, period_row, remark)
    return None


def _header_of_two_rows(rows: Sequence[Row], main_row: int, expected: Collection[str]) -> Header | None:
    """Tries the main row as the lower, and then as the upper, of the two rows that `_merge_label_names` describes."""
    for lower_row in (main_row, main_row + 1):
        if 0 < lower_row < len(rows):
            names = _merge_label_names(rows[lower_row - 1], rows[lower_row], expected)
            if names:
                return Header(names, lower_row, ", two header rows")
    return None


def _merge_years(rows: Sequence[Row]) -> list[str] | None:
    """Merges years in the first row with months, quarters or weeks in the last. Returns None for other rows.

    A year stands above each of its periods, or above the first of them:

                 | 2023 |     | 2024
        Product  | Nov  | Dec | Jan      gives  Product | 2023 Nov | 2023 Dec | 2024 Jan
    """
    width = max(map(len, rows))
    top_row, *lower_rows = [_stripped_and_padded(row, width) for row in rows]
    if not _is_row_of_years(top_row):
        return None

    names = []
    periods = []  # pairs of a year and what the last row has under it
    year = ""
    for column, top_cell in enumerate(top_row):
        if top_cell:  # any other text, such as "Total", ends the year's columns
            year = top_cell if YEAR.fullmatch(top_cell) else ""
        lowest_cell = next((row[column] for row in reversed(lower_rows) if row[column]), "")
        if year and lowest_cell:
            names.append(f"{year} {lowest_cell}")
        else:
            names.append(lowest_cell or top_cell)
        if year and lower_rows[-1][column]:
            periods.append((year, folded(lowest_cell).rstrip(".")))
    return names if _are_parts_of_years(periods) else None


def _stripped_and_padded(row: Row, width: int) -> list[str]:
    return [cell.strip() for cell in row] + [""] * (width - len(row))


def _is_row_of_years(cells: list[str]) -> bool:
    """Tells whether years start after the first column, and each later cell with a digit starts with a year."""
    first_year = next((column for column, cell in enumerate(cells) if YEAR.fullmatch(cell)), None)
    if first_year is None or first_year == 0:
        return False
    return all(YEAR.match(cell) or not re.search(r"\d", cell) for cell in cells[first_year:])


def _are_parts_of_years(periods: list[tuple[str, str]]) -> bool:
    """Tells whether most pairs of a year and a text are distinct periods, and some year has more than one."""
    distinct = {(year, text) for year, text in periods if _is_part_of_year(text)}
    years = {year for year, _ in distinct}
    return len(distinct) > len(years) and len(distinct) >= MIN_PERIOD_SHARE * len(periods)


def _is_part_of_year(text: str) -> bool:
    return bool(NUMBERED_PART.fullmatch(text) or (text.isalpha() and month_of(text)))


def _merge_label_names(upper: Row, lower: Row, expected: Collection[str]) -> list[str] | None:
    """Merges the two header rows that pandas writes for a pivot table. Returns None for other rows.

    The names of the label columns have a row of their own, below the periods:

        ds         | 2024-01 | 2024-02
        unique_id  |         |             gives  unique_id | 2024-01 | 2024-02
    """
    lower_cells = [cell.strip() for cell in lower]
    label_count = lower_cells.index("") if "" in lower_cells else len(lower_cells)
    label_names = lower_cells[:label_count]
    if any(lower_cells[label_count:]) or not any(plain_name(name) in expected for name in label_names):
        return None
    periods = upper[label_count:]
    if len(periods) < 2 or not periods[0].strip() or not periods[1].strip():
        return None
    return [*label_names, *periods]


def footer_length(rows: Sequence[Row], width: int) -> int:
    """Counts how many of a table's last rows are a footer. The first of `rows` is never part of it.

    Going up from the end, a footer holds rows that say that they are remarks, such as "Source: ERP". Below an empty
    row, it also holds a few words of any kind.
    """
    length = 0
    for rows_below, row in enumerate(reversed(rows[1:])):
        cells = [cell.strip() for cell in row if cell.strip()]
        if not cells:
            length = rows_below + 1
            continue
        if _must_be_data(cells, width):
            break
        opening = cells[0]
        is_caption = opening.endswith(":")
        starts_as_remark = bool(REMARK.search(folded(opening)))
        shaped_as_remark = len(cells) == 1 or len(row) < width or is_caption or opening.upper() in ("TRAILER", "EOF")
        if not shaped_as_remark and not starts_as_remark:
            break
        # A row that does not join the footer here still does if an empty row turns up above it.
        adjoins_footer = length == rows_below
        if adjoins_footer and shaped_as_remark and (starts_as_remark or is_caption or says_total(opening)):
            length += 1
    return length


def _must_be_data(filled_cells: list[str], width: int) -> bool:
    """Tells whether a row starts with a date or a number, or fills the table's width. In one column, any row does."""
    opening = filled_cells[0]
    if width < 2 or is_date(opening) or DIGITS_AND_SEPARATORS.fullmatch(opening):
        return True
    if opening.endswith(":"):  # "Exported by:" and its value may fill a narrow table
        return len(filled_cells) > width
    return len(filled_cells) >= width
