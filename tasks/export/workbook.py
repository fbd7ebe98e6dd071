"""Writes an export to a file. A workbook has a sheet for each level, a row per series and a column per period."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd

from flowrec.errors import InputError
from flowrec.writing import replacing, write_frame

AUTHOR = "FlowRec"
MAX_SERIES_PER_SHEET = 2**20 - 1  # Excel's rows, less the heading
MAX_SHEET_NAME_LENGTH = 31
RESERVED_SHEET_NAME = "history"  # Excel keeps this name to itself.
# The widths of columns are in characters.
MIN_ID_WIDTH = 12
MAX_ID_WIDTH = 60
ID_MARGIN = 2
DATE_WIDTH = 12
DATE_AND_TIME_WIDTH = 24


def write_export(frame: pd.DataFrame, path: Path | None) -> None:
    """Writes a workbook if the name ends in `.xlsx`, and otherwise CSV or Parquet as `write_frame` does."""
    if path is None or path.suffix.lower() != ".xlsx":
        write_frame(frame, path)
        return
    if "base" in frame or frame.duplicated(["unique_id", "ds"]).any():
        raise InputError(f"cannot write {path}: a workbook holds the forecast alone; take CSV for --all and --why")
    _write_workbook(frame, path)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Writes a frame that has every period of a series in consecutive rows. A large level takes several sheets."""
    import xlsxwriter

    times = pd.Index(frame["ds"].unique())
    time_format, period_width = _time_format_and_width(times)
    headings = times.astype(str) if getattr(times, "tz", None) else times  # a cell's time cannot have a zone
    taken_names = {RESERVED_SHEET_NAME}
    with replacing(path) as draft, xlsxwriter.Workbook(draft, {"constant_memory": True}) as book:
        book.set_properties({"author": AUTHOR})
        heading_style = book.add_format({"bold": True, "num_format": time_format})
        text_style = book.add_format({"num_format": "@"})
        number_style = book.add_format({"num_format": "#,##0.00"})
        for level, level_frame in frame.groupby("level", sort=False):
            ids = level_frame["unique_id"].iloc[:: len(times)].tolist()
            values = level_frame["forecast"].to_numpy().reshape(-1, len(times))
            longest_id = max(map(len, ids))
            id_width = min(max(longest_id + ID_MARGIN, MIN_ID_WIDTH), MAX_ID_WIDTH)
            for start in range(0, len(ids), MAX_SERIES_PER_SHEET):
                sheet_name = _free_sheet_name(str(level), taken_names)
                taken_names.add(sheet_name.lower())
                sheet = book.add_worksheet(sheet_name)
                sheet.set_column(0, 0, id_width, text_style)
                sheet.set_column(1, len(times), period_width, number_style)
                sheet.freeze_panes(1, 1)
                sheet.write_row(0, 0, ["unique_id", *headings], heading_style)
                for offset, series_id in enumerate(ids[start : start + MAX_SERIES_PER_SHEET]):
                    sheet.write_string(offset + 1, 0, series_id)
                    sheet.write_row(offset + 1, 1, values[start + offset].tolist())


def _time_format_and_width(times: pd.Index) -> tuple[str, int]:
    """Returns Excel's format for the periods' headings, and the width that they need."""
    if not isinstance(times, pd.DatetimeIndex):
        return "0", DATE_WIDTH
    if (times == times.normalize()).all():
        return "yyyy-mm-dd", DATE_WIDTH
    return "yyyy-mm-dd hh:mm", DATE_AND_TIME_WIDTH


def _free_sheet_name(level: str, taken_names: set[str]) -> str:
    """Returns a name that Excel allows, with a number if it is among `taken_names`, which are in lower case."""
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", level)
    name = stem[:MAX_SHEET_NAME_LENGTH]
    number = 1
    while name.lower() in taken_names:
        number += 1
        ending = f" ({number})"
        name = stem[: MAX_SHEET_NAME_LENGTH - len(ending)] + ending
    return name


def written_by_flowrec(path: Path) -> bool:
    """Tells whether the file is a workbook that names FlowRec as its author."""
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as book:
        return f"creator>{AUTHOR}<".encode() in book.read("docProps/core.xml")
    return False
