"""Reads the history files and lays them over the stored history. This module has the order of that work."""

from dataclasses import replace

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.files import matching_files
from flowrec.tasks.ingest.formats.cells import overlay
from flowrec.tasks.ingest.formats.margins import NoRows
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.history.empty_labels import locate_empty_labels
from flowrec.tasks.ingest.history.file_cells import FileCells, open_history, read_file_cells
from flowrec.tasks.ingest.history.layering import combine_stream, lay_over_stored
from flowrec.tasks.ingest.history.regressors import RegressorLayers
from flowrec.tasks.ingest.history.series_ids import with_structure_ids
from flowrec.tasks.ingest.history.span import validate_span
from flowrec.tasks.ingest.history.spellings import apply_respellings
from flowrec.tasks.ingest.history.stream_files import HistoryFile, Stream, StreamFiles
from flowrec.tasks.ingest.history.unchanged_files import file_digests, settings_digest, unchanged_files
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.progress import metered
from flowrec.tasks.store.history import History, regressor_of
from flowrec.tasks.store.index import Index

NO_CHANGES = "0 new values, 0 corrected"


def read_history_files(reading: Reading, stored: History | None, thorough: bool) -> Calendar:
    """Sets the reading's `history`, `structure` and `changes`, as far as the files' problems allow.

    Returns the calendar, with the phase that the data gave it. The other files need it even if there is no history.
    """
    settings = reading.config.history
    merge = _Merge(reading, stored)

    row_files = merge.read_stream("rows", settings.file, may_skip=not thorough)
    if not merge.has_problems:
        with reading.collecting_problems():
            merge.add_rows(row_files)

    if settings.aggregates:
        aggregate_files = merge.read_stream("aggregates", settings.aggregates, may_skip=False)
        if not merge.has_problems:
            with reading.collecting_problems():
                merge.add_aggregates(aggregate_files)

    reading.structure = reading.structure or reading.given_structure
    if reading.history:
        with reading.collecting_problems():
            merge.regressors.read_regressor_files(merge.calendar)
            reading.history = merge.completed(reading.history)
    return merge.calendar


class _Merge:
    """The history as it grows from the stored one, stream by stream."""

    def __init__(self, reading: Reading, stored: History | None) -> None:
        config = reading.config
        self.reading = reading
        self.stored = stored
        self.calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
        self.regressors = RegressorLayers(reading, stored)
        self.unread = stored.unread if stored else None
        self.streams = {}
        if stored and not config.history.replace:
            self.streams = dict(stored.streams)
            if config.history.totals is None:
                reading.proven_totals = list(stored.totals)

        # These let the next run read less. They stay empty unless the files draw no remark.
        self.clean_settings = ""
        self.skippable_files: dict[str, str] = {}

        self._problems_before = len(reading.problems)
        self._remarks_before = reading.remark_count

    @property
    def has_problems(self) -> bool:
        """Tells whether the history files have had a problem. Those of the store and of other files do not count."""
        return len(self.reading.problems) > self._problems_before

    def read_stream(self, stream: Stream, pattern: str, may_skip: bool) -> StreamFiles:
        """Reads each file that matches the pattern, by itself. With `may_skip`, it reads only new ones if it can."""
        files = StreamFiles(stream, pattern, self.calendar)
        with self.reading.collecting_problems():
            files.names = matching_files(self.reading.config, pattern)
            if may_skip and self.stored:
                self._read_new_files(files, self.stored)
            else:
                self._read_files(files, files.names)
        self.calendar = files.calendar
        return files

    def _read_new_files(self, files: StreamFiles, stored: History) -> None:
        """Skips the files that the store holds already, unless a new one reaches back into their time."""
        files.skipped = unchanged_files(self.reading, stored, files.names)
        self._read_files(files, [name for name in files.names if name not in files.skipped])
        if not files.skipped:
            return
        if any(len(file.cells) and file.cells.period[0] <= stored.last for file in files.contents):
            # The new files are read again too, because the order of the files decides which one overrules.
            files.start_over()
            self.regressors.start_over(stored)
            self._read_files(files, files.names)
        elif not self.reading.config.regressors.file:
            self.regressors.accept_stored()

    def _read_files(self, files: StreamFiles, names: list[str]) -> None:
        for name in metered(names, "files", len(names)):
            with self.reading.collecting_problems():
                self._read_file(files, name)

    def _read_file(self, files: StreamFiles, name: str) -> None:
        """Adds a file's cells to `files`, and any regressors among its columns to `self.regressors`."""
        config = self.reading.config
        columns = config.columns
        if files.stream == "aggregates":  # these always come by id, and under the usual headers of time and value
            columns = replace(columns, keys=(), time=None, value=None)
        path = self.reading.register_source(name)
        try:
            table = open_history(path, columns, config.read_options(name), files.calendar, config.regressors.names)
        except NoRows as error:
            if name in config.queries:
                self.regressors.accept_stored()
            elif name in (config.history.file, config.history.aggregates):
                raise
            else:  # one of several, such as an empty part of a job
                self.reading.omit(f"{error}, and is left out")
            return

        try:
            regressor_columns = self.regressors.find_columns(table) if files.stream == "rows" else {}
            history_table = table.without(regressor_columns.values())
            file_cells = read_file_cells(history_table, columns, files.calendar)
            files.calendar = file_cells.calendar
            if regressor_columns:
                self.regressors.read_table(_rows_with_entries(table, file_cells), files.calendar, has_history=True)
            cells = file_cells.cells
            if not columns.keys:
                cells = with_structure_ids(self.reading, table, file_cells, files.stream)
            entries = file_cells.entries
            files.contents.append(HistoryFile.of(name, path, history_table, file_cells, cells))
            files.listed_keys.append(entries.keys.iloc[entries.file_order])
            files.empty_label_places = locate_empty_labels(table, entries) | files.empty_label_places
        finally:
            self.reading.record_table(table)

    def add_rows(self, files: StreamFiles) -> None:
        """Lays the files of `history.file` over the stored rows, and gives the reading a history and its structure."""
        reading = self.reading
        config = reading.config
        if files.contents:
            self.streams["rows"], self.unread = lay_over_stored(reading, files, self.stored)
        else:
            self._let_stored_stand(files)

        index = Index.of(self.streams["rows"], self.unread.index if self.unread else None)
        validate_span(
            index.periods, index.counts, len(index.keys), self.calendar, config.history.max_gap, files.pattern
        )
        if reading.given_structure or config.network.keys:
            reading.structure, _ = structure_at(
                config, reading.given_structure, index.keys, reading.timeline, reading.costs
            )
        reading.history = History(self.calendar, self.streams, index)
        self._note_what_may_be_skipped(files)

    def add_aggregates(self, files: StreamFiles) -> None:
        """Lays the files of `history.aggregates` over the stored aggregates."""
        if not files.contents:
            self._let_stored_stand(files)
            return
        cells = combine_stream(self.reading, files)
        stored_cells = self.streams.get("aggregates")
        if stored_cells:
            cells, _ = overlay([stored_cells, cells])
        self.streams["aggregates"] = cells

    def _let_stored_stand(self, files: StreamFiles) -> None:
        """Handles a stream for which no row was read. That is an error unless the store has the stream."""
        if files.pattern in self.reading.config.queries:
            cause = f"{files.pattern} gave no rows"
        else:
            cause = f"no file of {files.pattern} has any rows"
        if files.stream not in self.streams:
            raise InputError(cause)
        self.reading.changes = self.reading.changes or NO_CHANGES
        if not files.skipped:
            self.reading.warnings.append(f"{cause}, so the stored history stands")

    def _note_what_may_be_skipped(self, files: StreamFiles) -> None:
        """Lets the next run read less, if nothing was left out, merged or doubted.

        Any such decision is taken again every night, on all the files and the whole stored history.
        """
        reading = self.reading
        if reading.remark_count > self._remarks_before or reading.proven_totals or reading.respellings:
            return
        self.clean_settings = settings_digest(reading)
        regressors_in_both_places = reading.config.regressors.file and self.regressors.names_seen
        if not files.ends_in_future and not regressors_in_both_places:
            self.skippable_files = file_digests(reading, files.names)

    def completed(self, history: History) -> History:
        """Returns the history with its aggregates and regressors, and with all that the next run should remember."""
        streams = {name: cells for name, cells in self.streams.items() if not regressor_of(name)}
        for name, cells in self.regressors.streams.items():
            streams[name] = apply_respellings(self.reading, cells, add_up=False)
        return History(
            self.calendar,
            streams,
            history.index,
            categories=self.regressors.categories,
            totals=self.reading.proven_totals,
            settled_files=self.skippable_files,
            clean_settings=self.clean_settings,
            unread=self.unread,
        )


def _rows_with_entries(table: Table, file_cells: FileCells) -> Table:
    """Drops the rows that gave the history no entry, such as a last row of sums."""
    entries = file_cells.entries
    if entries.times_in_header:
        return table
    return table.only(np.bincount(entries.row, minlength=len(table)) > 0)
