"""Lays the regressors over the stored ones. They come as columns of the history files, or in `regressors.file`."""

from dataclasses import replace

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.files import matching_files
from flowrec.tasks.ingest.formats.cells import ID, Cells, overlay
from flowrec.tasks.ingest.formats.columns import DATE_NAMES, ID_NAMES, TIME_NAMES, Columns, time_column, with_one_time
from flowrec.tasks.ingest.formats.margins import NoRows
from flowrec.tasks.ingest.formats.table import Table, named_columns, read_table
from flowrec.tasks.ingest.history.regressor_cells import RegressorLayout, read_regressor
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.history import History, regressor_of, regressor_stream


class RegressorLayers:
    """The stored regressors, with those of the tables read so far laid over them.

    A regressor has a stream for each set of keys by which it has come: a price by product, say, and one by series.
    """

    def __init__(self, reading: Reading, stored: History | None) -> None:
        self.reading = reading
        self.config = reading.config
        self.start_over(stored)

    def start_over(self, stored: History | None) -> None:
        """Forgets all tables, and goes back to what is stored."""
        self.streams: dict[str, Cells] = {}
        self.categories: dict[str, list[str]] = {}  # of the regressors that are no numbers
        self.names_seen: set[str] = set()  # the regressors that need not be reported as missing
        if stored and not self.config.history.replace:
            self.streams = {stream: cells for stream, cells in stored.streams.items() if regressor_of(stream)}
            self.categories = dict(stored.categories)

    def accept_stored(self) -> None:
        """Counts the stored regressors as seen, for when their files are skipped or their query has no new row."""
        for stream in self.streams:
            name = regressor_of(stream)
            if name:
                self.names_seen.add(name)

    def find_columns(self, table: Table) -> dict[str, int]:
        """Returns the column of each of the config's regressors that the table has."""
        columns = {name: table.find(name) for name in self.config.regressors.names}
        return {name: column for name, column in columns.items() if column is not None}

    def read_regressor_files(self, calendar: Calendar) -> None:
        """Reads the files of `regressors.file`, if any. Then it refuses a regressor that no table at all has had."""
        pattern = self.config.regressors.file
        if pattern:
            for name in matching_files(self.config, pattern):
                self._read_regressor_file(name, calendar)
        missing = [name for name in self.config.regressors.names if name not in self.names_seen]
        if missing:
            source = pattern or self.config.history.file
            raise InputError(f"`regressors` names {quote_some(missing)}, but {source} has no such column")

    def _read_regressor_file(self, name: str, calendar: Calendar) -> None:
        config = self.config
        keys_and_regressors = [*config.network.keys, *config.regressors.names]
        path = self.reading.register_source(name)
        try:
            table = read_table(path, config.read_options(name), [*DATE_NAMES, *keys_and_regressors])
        except NoRows:
            if name not in config.queries or not self.streams:
                raise
            self.accept_stored()
            return
        columns = Columns(keys=keys_and_regressors)  # none of these is taken for a part of the time
        # The file may spell its times in the same columns as the history does, or else under a usual name.
        if config.columns.times and all(table.find(part) is not None for part in config.columns.times):
            columns = replace(columns, time=config.history.time)
        self.read_table(with_one_time(table, columns, calendar), calendar, has_history=False)
        self.reading.record_table(table)

    def read_table(self, table: Table, calendar: Calendar, has_history: bool) -> None:
        """Lays the table's regressors over those so far. `has_history` says that it is one of the history files."""
        columns = self.find_columns(table)
        if not columns:
            return
        layout = self._find_layout(table, has_history)
        if not has_history:
            ignored = named_columns(table, [layout.time_column, *layout.key_columns.values(), *columns.values()])
            if ignored:
                table.omit(f"the columns {quote_some(table.header[column] for column in ignored)} are ignored")
        for name, column in columns.items():
            cells, categories = read_regressor(table, column, layout, calendar, self.categories.get(name))
            if categories is not None:
                self._require_no_earlier_numbers(table, name)
                self.categories[name] = categories
            stream = regressor_stream(name, list(cells.keys))
            cells = self.reading.without_partial_start(table.name, cells)
            # A later stream overrules one by other keys, so the one that came last is moved to the end.
            earlier_cells = self.streams.pop(stream, None)
            if earlier_cells:
                cells, _ = overlay([earlier_cells, cells])
            self.streams[stream] = cells
            self.names_seen.add(name)

    def _find_layout(self, table: Table, has_history: bool) -> RegressorLayout:
        """Finds the time, and the keys: any of the structure's columns that the table has, or else its ids."""
        config = self.config
        time = table.find(*config.columns.times[:1], *TIME_NAMES)
        if time is None:
            time = time_column(table, config.columns)

        key_names = config.network.keys
        if not key_names and config.network.paths and not has_history:
            key_names = ["origin", "destination"]
        key_columns = {}
        for name in key_names:
            column = table.find(name)
            if column is not None:
                key_columns[name] = column
        id_names = [config.history.id, *ID_NAMES] if config.history.id else ID_NAMES
        id_column = table.find(*id_names)
        if not key_columns and id_column is not None:
            key_columns = {ID: id_column}

        has_transactions = has_history and bool(config.network.keys)
        roll_up = config.history.roll_up
        return RegressorLayout(key_columns, time, roll_up, averages=roll_up or has_transactions)

    def _require_no_earlier_numbers(self, table: Table, name: str) -> None:
        """Refuses a regressor's first categories if it has had numbers, which would be taken for their places."""
        if name in self.categories:
            return
        for stream, cells in self.streams.items():
            if regressor_of(stream) == name and not np.isnan(cells.value).all():
                raise InputError(f"{table.name}: the regressor {name!r} has text here, but numbers in earlier files")
