"""An export as a workbook: a sheet for each level, a row for each series, and a column for each period."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd

from flowrec.errors import InputError
from flowrec.writing import replacing, write_frame

AUTHOR = "FlowRec"
ROWS, NAME = 2**20 - 1, 31  # the most series on a sheet, and letters in its name


def write_export(frame: pd.DataFrame, path: Path | None) -> None:
    """CSV, Parquet or a workbook, by the name's ending."""
    if path is None or path.suffix.lower() != ".xlsx":
        write_frame(frame, path)
        return
    import xlsxwriter

    if "base" in frame or frame.duplicated(["unique_id", "ds"]).any():
        raise InputError(f"cannot write {path}: a workbook holds the forecast alone; take CSV for --all and --why")
    times = pd.Index(frame["ds"].unique())
    with replacing(path) as draft, xlsxwriter.Workbook(draft, {"constant_memory": True}) as book:
        book.set_properties({"author": AUTHOR})
        dated, taken = isinstance(times, pd.DatetimeIndex), {"history"}  # a name that Excel keeps to itself
        daily = dated and (times == times.normalize()).all()
        heading = book.add_format({"bold": True, "num_format": "yyyy-mm-dd" + " hh:mm" * (not daily) if dated else "0"})
        text, number = book.add_format({"num_format": "@"}), book.add_format({"num_format": "#,##0.00"})
        labels = times.astype(str) if getattr(times, "tz", None) else times  # a cell's time has no zone
        for level, own in frame.groupby("level", sort=False):
            ids, values = (
                own["unique_id"].iloc[:: len(times)].tolist(),
                own["forecast"].to_numpy().reshape(-1, len(times)),
            )
            for start in range(0, len(ids), ROWS):
                sheet = book.add_worksheet(_sheet_name(str(level), taken))
                sheet.set_column(0, 0, min(max(10, *map(len, ids)) + 2, 60), text)
                sheet.set_column(1, len(times), 12 if daily or not dated else 24, number)
                sheet.freeze_panes(1, 1)
                sheet.write_row(0, 0, ["unique_id", *labels], heading)
                for row, name in enumerate(ids[start : start + ROWS]):
                    sheet.write_string(row + 1, 0, name)
                    sheet.write_row(row + 1, 1, values[start + row].tolist())


def _sheet_name(level: str, taken: set[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", level)
    name, count = stem[:NAME], 1
    while name.lower() in taken:
        name = stem[: NAME - len(ending := f" ({(count := count + 1)})")] + ending
    taken.add(name.lower())
    return name


def is_ours(path: Path) -> bool:
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as book:
        return f"creator>{AUTHOR}<".encode() in book.read("docProps/core.xml")
    return False
