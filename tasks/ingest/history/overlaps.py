"""Combines files that have values for the same series and period.

    sales.csv, sales_corrected.csv    A redelivery: the later name replaces.
    part-00000.csv, part-00001.csv    The parts of one table: they add up.
    harbour.csv, market.csv           Perhaps two shops: the user is asked to set `history.overlap`.

`_Overlap.adds_up` has the rules, in the order in which they apply.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import Cells, equal_or_both_nan, overlay, stacked, summed
from flowrec.tasks.ingest.formats.columns import role_of
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.history import file_names
from flowrec.tasks.ingest.history.stream_files import EXPORT_COLUMN, HistoryFile, StreamFiles
from flowrec.tasks.ingest.reading import Reading

MIN_COMPARED_VALUES = 3  # fewer shared values with flow do not show whether a file is a copy, or another source
COPY_SHARE = 0.9  # a file is a copy, perhaps with corrections, if more than this share of those values is equal
SEVERAL_ROWS_PER_CELL = 1.5  # from this mean on, a file's cells are taken to be sums of several rows
# A file only restates another if all values are shifted by one amount or scaled by one factor, to these tolerances.
SHIFT_TOLERANCE = 1e-9
SCALE_TOLERANCE = 0.02


def rows_are_transactions(config: Config) -> bool:
    """Tells whether rows for the same series and period are summed within a file, and so may add up across files."""
    return bool(config.network.keys) or config.history.roll_up


def combine_files(reading: Reading, files: StreamFiles) -> Cells:
    """Lays the files over each other in their order, and notes how many values were replaced and summed."""
    contents = files.contents
    standing: dict[int, Mask] = {}  # by a file's position: which of its cells no later file has replaced
    replaced_count = 0
    added_count = 0
    for later_position, later in enumerate(contents):
        for earlier_position, stands in list(standing.items()):
            overlap = _find_overlap(reading.config, files.calendar, contents[earlier_position], stands, later)
            if overlap is None:
                continue
            adds_up = overlap.adds_up()
            added_count += int(adds_up.sum())
            replaced_count += int((~adds_up & ~equal_or_both_nan(overlap.earlier_values, overlap.later_values)).sum())
            stands[overlap.earlier_cells[~adds_up]] = False
            if not stands.any():
                del standing[earlier_position]
        standing[later_position] = np.ones(len(later.cells), dtype=bool)

    layers = []
    for position, stands in standing.items():
        cells = contents[position].cells
        layers.append(cells if stands.all() else cells.only(stands))
    if replaced_count:
        reading.omit(f"{files.pattern}: later files replace {replaced_count:,} values of earlier ones")
    if added_count:
        reading.omit(f"{files.pattern}: {added_count:,} values are summed over several files")
        return summed(stacked(layers))
    return overlay(layers)[0]


def _find_overlap(
    config: Config, calendar: Calendar, earlier: HistoryFile, stands: Mask, later: HistoryFile
) -> "_Overlap | None":
    """Finds the earlier file's cells that still stand and that the later file has too."""
    if earlier.cells.period[-1] < later.cells.period[0] or later.cells.period[-1] < earlier.cells.period[0]:
        return None
    place_in_later = pd.Index(later.cell_hashes).get_indexer(earlier.cell_hashes)
    shared = np.flatnonzero((place_in_later >= 0) & stands)
    if not len(shared):
        return None
    return _Overlap(
        config,
        calendar,
        earlier,
        later,
        earlier_cells=shared,
        periods=earlier.cells.period[shared],
        earlier_values=earlier.cells.value[shared],
        later_values=later.cells.value[place_in_later[shared]],
    )


class _ColumnEvidence(NamedTuple):
    """What the unused columns say of each shared cell's period. The masks are `(shared cells,)`."""

    rows_differ: Mask  # by some column, none of the later file's rows is in the earlier file: another shop, say
    rows_repeat: Mask  # some row comes again, with an order number or the like that no other row has
    column: str  # a column that tells rows apart; empty if none does


@dataclass(frozen=True)
class _Overlap:
    """The cells that two files share. All arrays are `(shared cells,)`."""

    config: Config
    calendar: Calendar
    earlier: HistoryFile
    later: HistoryFile
    earlier_cells: Ints  # the places among the earlier file's cells
    periods: Ints
    earlier_values: Floats
    later_values: Floats

    def adds_up(self) -> Mask:
        """Tells for each cell whether the later value adds to the earlier, or else replaces it. Raises in doubt."""
        mode = self.config.history.overlap
        if self._are_parts_of_one_table():
            return self._for_all(True)
        if mode == "replace" or self._is_copy():
            return self._for_all(False)
        if file_names.are_versions(self.earlier.name, self.later.name):
            self._require_newer_last()
            return self._for_all(False)

        # Only the rows are left to go by. Each of these signs suggests that the files add up.
        evidence = self._column_evidence()
        earlier_rows = self._count_by_period(self.earlier.entry_periods)
        has_few_rows = 2 * self._count_by_period(self.later.entry_periods) < earlier_rows
        earlier_is_sum = earlier_rows >= SEVERAL_ROWS_PER_CELL * self._count_by_period(self.earlier.cells.period)
        may_be_late_rows = has_few_rows & earlier_is_sum & (np.abs(self.later_values) < np.abs(self.earlier_values))
        signs = {
            f"its rows differ in {evidence.column!r}": evidence.rows_differ,
            "it has far fewer rows there": may_be_late_rows,
            "nearly all its values differ": self._for_all(self._is_another_source()),
            "it is named like a part": self._for_all(self._is_named_like_a_part()),
        }
        if mode is None:
            remedy = "if the files add up, set `history.overlap: sum`, and for a redelivery `replace`"
            for reason, where in signs.items():
                if where.any():
                    self._refuse(where, reason, remedy)
            return self._for_all(False)

        # The config says `sum`. Even so, a file that shows no sign of adding up is a redelivery.
        corrects_some_rows = may_be_late_rows & evidence.rows_repeat & ~evidence.rows_differ
        if corrects_some_rows.any():  # to add would count those rows twice, and to replace would lose the others
            remedy = "send all the rows of that time again, or mend the earlier file"
            self._refuse(corrects_some_rows, "it repeats a few of those rows", remedy)
        has_sign = np.any(list(signs.values()), axis=0)
        has_weak_sign = has_few_rows | file_names.differ_in_words(self.earlier.name, self.later.name)
        return np.asarray(has_sign | (has_weak_sign & ~evidence.rows_repeat))

    def _are_parts_of_one_table(self) -> bool:
        """Recognises the parts of one job, and partitions such as `shop=1/` and `shop=2/`.

        Partitions by a time, such as `day=24/` and `day=25/`, may be snapshots of the same rows, and do not count.
        """
        if not rows_are_transactions(self.config):
            return False
        if file_names.are_parts_of_one_job(self.earlier.name, self.later.name):
            return True
        differing = {
            key: value
            for key, value in self.earlier.partitions.items()
            if self.later.partitions.get(key, value) != value
        }
        return bool(differing) and not any(_is_time_partition(key, value) for key, value in differing.items())

    def _is_copy(self) -> bool:
        if self._both_have_flow.sum() < MIN_COMPARED_VALUES:
            return False
        return bool((self.earlier_values == self.later_values)[self._both_have_flow].mean() > COPY_SHARE)

    def _require_newer_last(self) -> None:
        """Refuses to let `sales_old.csv` replace `sales.csv`, which it would because its name sorts later."""
        later_is_older = file_names.recency(self.later.name) < file_names.recency(self.earlier.name)
        if later_is_older and not self._all_values_equal():
            remedy = "take it away, or rename the newer to come last"
            self._refuse(self._for_all(True), "its name marks it as the older", remedy)

    def _column_evidence(self) -> _ColumnEvidence:
        """Compares the rows of the two files by each unused column that both have."""
        rows_differ = self._for_all(False)
        rows_repeat = self._for_all(False)
        telling_column = ""
        columns = sorted(self.earlier.row_marks.keys() & self.later.row_marks.keys())
        # The entries are hashed by their keys as written, and so can be compared only if the files spell them alike.
        if columns and np.isin(self.later.entry_hashes, self.earlier.entry_hashes).any():
            for column in columns:
                earlier_marks = self.earlier.row_marks[column]
                comes_again = pd.Series(self.later.row_marks[column].hashes).isin(earlier_marks.hashes).to_numpy()
                period_has_repeat = np.isin(self.periods, self.later.entry_periods[comes_again])
                rows_differ |= ~period_has_repeat
                if earlier_marks.are_unique:
                    rows_repeat |= period_has_repeat
                if not period_has_repeat.all():
                    telling_column = column
        return _ColumnEvidence(rows_differ, rows_repeat, telling_column)

    def _is_another_source(self) -> bool:
        """Recognises a file for much the same time as the earlier one, with other numbers and under another name.

        Numbers that are merely shifted or rescaled, and names that differ only by a date, rather mean a redelivery.
        """
        earlier_values = self.earlier_values[self._both_have_flow]
        later_values = self.later_values[self._both_have_flow]
        if not rows_are_transactions(self.config) or len(earlier_values) < MIN_COMPARED_VALUES:
            return False
        longer_span = max(len(np.unique(file.cells.period)) for file in (self.earlier, self.later))
        shares_half_the_time = 2 * len(np.unique(self.periods)) >= longer_span
        mostly_equal = (earlier_values == later_values).mean() > 0.5
        if mostly_equal or not shares_half_the_time:
            return False
        if np.ptp(later_values - earlier_values) < SHIFT_TOLERANCE:
            return False
        factors = later_values / earlier_values
        if np.abs(factors - np.median(factors)).max() < SCALE_TOLERANCE:
            return False
        return file_names.differ_beyond_dates(self.earlier.name, self.later.name)

    def _is_named_like_a_part(self) -> bool:
        """Recognises `sales_part2.csv`, and the parts of two different jobs, unless they repeat the earlier values."""
        if not rows_are_transactions(self.config) or self._all_values_equal():
            return False
        later_name = self.later.name
        return file_names.are_job_parts(self.earlier.name, later_name) or file_names.says_part(later_name)

    @cached_property
    def _both_have_flow(self) -> Mask:
        return np.asarray((np.abs(self.earlier_values) > 0) & (np.abs(self.later_values) > 0))

    def _all_values_equal(self) -> bool:
        return bool(equal_or_both_nan(self.earlier_values, self.later_values).all())

    def _count_by_period(self, periods: Ints) -> Ints:
        """Counts how often each shared cell's period occurs among these."""
        return np.asarray(pd.Series(periods).value_counts().reindex(self.periods, fill_value=0))

    def _for_all(self, answer: bool) -> Mask:
        return np.full(len(self.periods), answer)

    def _refuse(self, where: Mask, reason: str, remedy: str) -> NoReturn:
        """Raises for the first of these cells."""
        first_period = self.periods[where][:1]
        if self.config.history.roll_up:  # the cells still have their times, in seconds
            first_period = self.calendar.periods(first_period)
        time = self.calendar.text(first_period[0])
        raise InputError(f"{self.later.name} overlaps {self.earlier.name} at {time}, but {reason}; {remedy}")


def _is_time_partition(key: str, value: str) -> bool:
    """Recognises folders such as `month=02`, `load_id=7` and `as_of=2024-02-25`."""
    named_like_a_time = role_of(key) or "date" in key.lower() or EXPORT_COLUMN.search(key.lower())
    return bool(named_like_a_time) or (is_date(value) and not value.isdigit())
