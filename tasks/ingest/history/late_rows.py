"""Keeps a late row from replacing a stored sum.

Monday's file had 400 orders, and the store has their sums. Tuesday's file brings one more order for Monday. If Monday's
file is still there, `overlaps` deals with the two. If it is gone, that one order would pass for a correction, and
replace the sum of its series.
"""

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import Cells, overlay
from flowrec.tasks.ingest.history.overlaps import SEVERAL_ROWS_PER_CELL, rows_are_transactions
from flowrec.tasks.ingest.history.stream_files import StreamFiles

LOW_VOLUME_SHARE = 0.6  # a period is suspect if the files give less than this share of its stored volume
FULL_PERIOD_QUANTILE = 0.9  # this quantile of the periods' row counts stands for a period that has all its rows


def require_no_late_rows(config: Config, files: StreamFiles, new_cells: Cells, stored_cells: Cells) -> None:
    """Refuses files that would change a stored period with only a few of its rows. `new_cells` are their cells."""
    if config.history.overlap == "replace" or not rows_are_transactions(config):
        return
    if new_cells.period[0] > stored_cells.period[-1]:
        return
    for period in _thin_periods(config, files, new_cells, stored_cells):
        _, changed_count = overlay([cells.only(cells.period == period) for cells in (stored_cells, new_cells)])
        if changed_count and _cells_are_sums(config, files, new_cells):
            raise InputError(
                f"the files have only a few rows for {files.calendar.text(period)}, which would replace stored sums; "
                "keep the other files of that time, so that `history.overlap: sum` can add them, or set it to `replace`"
            )


def _thin_periods(config: Config, files: StreamFiles, new_cells: Cells, stored_cells: Cells) -> Ints:
    """Lists the periods for which the files have much less volume than the store, and under half the usual rows.

    If the files have a single period, nothing shows how many rows are usual, and the volume decides alone.
    """
    new_volumes = _volume_by_period(new_cells)
    stored_volumes = _volume_by_period(stored_cells).reindex(new_volumes.index)
    low_periods: Ints = new_volumes.index[new_volumes < LOW_VOLUME_SHARE * stored_volumes].to_numpy()
    if not len(low_periods):
        return low_periods
    entry_periods = np.concatenate([file.entry_periods for file in files.contents])
    if config.history.roll_up:  # the entries still have their times, in seconds
        entry_periods = files.calendar.periods(entry_periods)
    row_counts = pd.Series(entry_periods).value_counts()
    has_few_rows = 2 * row_counts[low_periods].to_numpy() < row_counts.quantile(FULL_PERIOD_QUANTILE)
    return low_periods if len(row_counts) == 1 else low_periods[has_few_rows]


def _volume_by_period(cells: Cells) -> pd.Series:
    return pd.Series(np.abs(cells.value)).groupby(cells.period).sum()


def _cells_are_sums(config: Config, files: StreamFiles, new_cells: Cells) -> bool:
    """Tells whether a row is only a part of its cell. If each row is a whole cell, a few rows are plain corrections."""
    if config.history.overlap == "sum":
        return True
    entry_count = sum(len(file.entry_periods) for file in files.contents)
    # Under `roll_up` a cell has several rows in any case, so that shows nothing.
    if entry_count >= SEVERAL_ROWS_PER_CELL * len(new_cells) and not config.history.roll_up:
        return True
    return any(marks.are_unique for file in files.contents for marks in file.row_marks.values())
