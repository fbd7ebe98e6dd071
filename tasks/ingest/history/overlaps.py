"""Several files with values for one series and period: a redelivery replaces, parts add up, and in doubt we ask."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from flowrec.arrays import Ints, Mask
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import Cells, overlay, same, stacked, summed
from flowrec.tasks.ingest.formats.columns import role_of
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.table import Table, partitions
from flowrec.tasks.ingest.history import file_names as names
from flowrec.tasks.ingest.history.file_cells import Sheet

# Columns that change when the same rows are sent again.
STAMP = re.compile(
    r"load|export|extract|updat|modif|creat|versi|revis|run|batch|file|snapshot|status|comment|note|remark|index|^dt$"
)
IDENTITY = re.compile(
    r"(id|no|nr|num|number|code|key)\W*$|order|invoice|receipt|ticket|shop|store|branch|site|plant|outlet|filiale|werk|depot"
)


@dataclass
class Delivery:
    name: str
    cells: Cells
    period: Ints  # of each row
    rows: Ints  # each row's series and period, hashed
    spare: Table  # the columns that the config does not use
    folders: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, path: Path, table: Table, sheet: Sheet, cells: Cells) -> "Delivery":
        spare = table.without(set(range(len(table.header))) - set(sheet.entries.spare))
        if sheet.entries.in_header and spare.header:
            row = sheet.entries.row
            spare = replace(spare, columns=[one.take(row) for one in spare.columns], rows=spare.rows[row], typed={})
        elif spare.header and len(sheet.entries.row) < len(table):
            spare = spare.only(np.isin(np.arange(len(table)), sheet.entries.row))
        rows = _hashed(sheet.entries.keys, sheet.entries.series, sheet.period) if spare.header else sheet.period[:0]
        alike = not spare.header and len(sheet.period) == len(cells)  # then only their number in each period counts
        spare = spare if spare.header else replace(spare, rows=spare.rows[:0].copy())
        return cls(name, cells, cells.period if alike else sheet.period, rows, spare, partitions(path))

    @cached_property
    def marks(self) -> dict[str, tuple[Ints, bool]]:
        """Columns that may tell rows apart: each row's hash with it, and whether no two rows share a value."""
        found = {}
        for k, name in enumerate(self.spare.header):
            if STAMP.search(name.lower()) or self.spare.columns[k].type.num_fields:
                continue
            codes, labels = self.spare.labels(k, required=False)
            numbers, named = pd.to_numeric(pd.Series(labels), errors="coerce"), IDENTITY.search(name.lower())
            counter = (
                numbers[0] in (0, 1)
                and len(labels) > 1
                and (numbers.diff()[1:] == 1).all()
                and len(labels) == len(codes)
            )
            if "" in labels or counter or (not named and (numbers.notna().all() or is_date(labels[0]))):
                continue
            own = pd.util.hash_array(np.array(labels, dtype=object)).view(np.int64)[codes]
            found[name] = self.rows ^ own, len(labels) == len(codes) and bool(named or len(codes) > 5)
        return found

    @cached_property
    def places(self) -> Ints:
        return _hashed(self.cells.keys, self.cells.series, self.cells.period)

    def counts(self, periods: Ints) -> tuple[Ints, Ints]:
        """How many rows each of these periods has, and how many series."""
        rows, cells = (
            pd.Series(one).value_counts().reindex(periods, fill_value=0) for one in (self.period, self.cells.period)
        )
        return rows.to_numpy(), cells.to_numpy()


def _hashed(keys: pd.DataFrame, series: Ints, period: Ints) -> Ints:
    return np.asarray(pd.util.hash_pandas_object(keys, index=False).to_numpy().view(np.int64)[series] + period)


def combine(config: Config, calendar: Calendar, deliveries: list[Delivery]) -> tuple[Cells, list[str]]:
    """With notes on what was replaced and summed."""
    standing: dict[int, Mask] = {}  # the cells of each earlier file that still count
    replaced, added = 0, 0
    for k, later in enumerate(deliveries):
        for j, alive in list(standing.items()):
            earlier = deliveries[j]
            if earlier.cells.period[-1] < later.cells.period[0] or later.cells.period[-1] < earlier.cells.period[0]:
                continue
            theirs = pd.Index(later.places).get_indexer(earlier.places)
            if not len(ours := np.flatnonzero((theirs >= 0) & alive)):
                continue
            old, new, periods = earlier.cells.value[ours], later.cells.value[theirs[ours]], earlier.cells.period[ours]
            adds = Overlap(config, calendar, earlier, later, periods, old, new).adds()
            replaced, added = replaced + int((~adds & ~same(old, new)).sum()), added + int(adds.sum())
            alive[ours[~adds]] = False
            if not alive.any():
                del standing[j]
        standing[k] = np.ones(len(later.cells), dtype=bool)
    layers = [deliveries[k].cells if alive.all() else deliveries[k].cells.only(alive) for k, alive in standing.items()]
    notes = [f"later files replace {replaced:,} values of earlier ones"] * bool(replaced)
    notes += [f"{added:,} values are summed over several files"] * bool(added)
    return summed(stacked(layers)) if added else overlay(layers)[0], notes


@dataclass(frozen=True)
class Overlap:
    """The cells that two files share."""

    config: Config
    calendar: Calendar
    earlier: Delivery
    later: Delivery
    period: Ints
    old: np.ndarray
    new: np.ndarray

    def adds(self) -> Mask:
        """For each, whether the later value adds to the earlier."""
        mode, none = self.config.history.overlap, np.zeros(len(self.period), dtype=bool)
        if self._one_table():
            return ~none
        if mode == "replace" or self._a_copy():
            return none
        if names.versions(*self._names):
            if names.age(self.earlier.name) > names.age(self.later.name) and not same(self.old, self.new).all():
                self._ask(~none, "its name marks it as the older", "take it away, or rename the newer to come last")
            return none
        apart, column, repeated = self._by_columns()
        few = self._few_rows()
        doubts = {
            f"its rows differ in {column!r}": apart,
            "it has far fewer rows there": few & self._several_rows_each() & (np.abs(self.new) < np.abs(self.old)),
            "nearly all its values differ": none | self._another_source(),
            "it is named like a part": none | self._a_piece(),
        }
        if mode is None:
            for reason, where in doubts.items():
                if where.any():
                    self._ask(
                        where, reason, "if the files add up, set `history.overlap: sum`, and for a redelivery `replace`"
                    )
            return none
        if (mended := doubts["it has far fewer rows there"] & repeated & ~apart).any():
            self._ask(
                mended,
                "it repeats a few of those rows",
                "send all the rows of that time again, or mend the earlier file",
            )
        return np.asarray(np.any(list(doubts.values()), axis=0) | (~repeated & (few | names.other_words(*self._names))))

    def _ask(self, where: Mask, reason: str, remedy: str) -> None:
        period = self.period[where][:1]
        time = self.calendar.text((self.calendar.periods(period) if self.config.history.roll_up else period)[0])
        raise InputError(f"{self.later.name} overlaps {self.earlier.name} at {time}, but {reason}; {remedy}")

    @property
    def _transactions(self) -> bool:
        return bool(self.config.network.keys) or self.config.history.roll_up

    @property
    def _names(self) -> tuple[str, str]:
        return self.earlier.name.lower(), self.later.name.lower()

    def _one_table(self) -> bool:
        """The parts of one job, or partitions by anything but a time."""
        ours, theirs = self.earlier.folders, self.later.folders
        keys = [key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key]]
        timed = (
            STAMP.search(key.lower())
            or role_of(key)
            or is_date(ours[key])
            and not ours[key].isdigit()
            or "date" in key.lower()
            for key in keys
        )
        return self._transactions and (names.of_one_job(*self._names) or (bool(keys) and not any(timed)))

    def _a_piece(self) -> bool:
        named = names.parts(*self._names) or names.PIECE.search(self._names[1])
        return self._transactions and bool(named) and not same(self.old, self.new).all()

    @cached_property
    def _flowing(self) -> Mask:
        return np.asarray((np.abs(self.old) > 0) & (np.abs(self.new) > 0))

    def _a_copy(self) -> bool:
        return self._flowing.sum() >= 3 and (self.old == self.new)[self._flowing].mean() > 0.9

    def _by_columns(self) -> tuple[Mask, str, Mask]:
        """Where a column tells all rows of a period apart, which column, and where rows' own numbers come again."""
        apart, repeated, column = np.zeros(len(self.period), dtype=bool), np.zeros(len(self.period), dtype=bool), ""
        for name in sorted(self.earlier.marks.keys() & self.later.marks.keys()):
            (ours, unique), theirs = self.earlier.marks[name], self.later.marks[name][0]
            known = np.isin(self.period, self.later.period[pd.Series(theirs).isin(ours).to_numpy()])
            if np.isin(self.later.rows, self.earlier.rows).any():
                apart, repeated, column = apart | ~known, repeated | (known & unique), column if known.all() else name
        return apart, column, repeated

    @cached_property
    def _counts(self) -> tuple[Ints, Ints, Ints]:
        return *self.earlier.counts(self.period), self.later.counts(self.period)[0]

    def _few_rows(self) -> Mask:
        return 2 * self._counts[2] < self._counts[0]

    def _several_rows_each(self) -> Mask:
        return self._counts[0] >= 1.5 * self._counts[1]

    def _another_source(self) -> bool:
        """The same span of time, with other numbers throughout that are no mere rescaling, under another name."""
        old, new = self.old[self._flowing], self.new[self._flowing]
        span = max(len(np.unique(one.cells.period)) for one in (self.earlier, self.later))
        if (
            not self._transactions
            or len(old) < 3
            or 2 * len(np.unique(self.period)) < span
            or (old == new).mean() > 0.5
        ):
            return False
        restated = np.ptp(new - old) < 1e-9 or np.abs(new / old - np.median(new / old)).max() < 0.02
        return not restated and names.differ_beyond_dates(*self._names)


def require_whole_periods(
    config: Config, calendar: Calendar, deliveries: list[Delivery], cells: Cells, stored: Cells
) -> None:
    """A late row would replace a stored sum, once the file with the other rows is gone."""
    mode = config.history.overlap
    if mode == "replace" or not (config.network.keys or config.history.roll_up) or cells.period[0] > stored.period[-1]:
        return
    new, old = (pd.Series(np.abs(one.value)).groupby(one.period).sum() for one in (cells, stored))
    if not len(suspects := new.index[new < 0.6 * old.reindex(new.index)].to_numpy()):
        return
    rows = pd.Series(np.concatenate([one.period for one in deliveries]))
    rows = (pd.Series(calendar.periods(rows.to_numpy())) if config.history.roll_up else rows).value_counts()
    for period in suspects[(2 * rows[suspects].to_numpy() < rows.quantile(0.9)) | (len(rows) == 1)]:
        changed = overlay([one.only(one.period == period) for one in (stored, cells)])[1]
        several = sum(len(one.period) for one in deliveries) >= 1.5 * len(cells) and not config.history.roll_up
        if changed and (
            mode == "sum" or several or any(unique for one in deliveries for _, unique in one.marks.values())
        ):
            raise InputError(
                f"the files have only a few rows for {calendar.text(period)}, which would replace stored sums; keep "
                "the other files of that time, so that `history.overlap: sum` can add them, or set it to `replace`"
            )
