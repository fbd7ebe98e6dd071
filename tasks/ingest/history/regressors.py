"""Lays the regressors in the history files, or in files of their own, over the stored ones."""

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.cells import ID, overlay
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES, time_column
from flowrec.tasks.ingest.formats.table import Table, named_columns
from flowrec.tasks.ingest.history.regressor_cells import read_regressor
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.history import History, regressor_of, regressor_stream


class RegressorLayers:
    def __init__(self, found: Reading, stored: History | None) -> None:
        self.found, self.config = found, found.config
        self.start_over(stored)

    def start_over(self, stored: History | None) -> None:
        kept = stored if stored and not self.config.history.replace else None
        self.streams = {name: cells for name, cells in kept.streams.items() if regressor_of(name)} if kept else {}
        self.categories = dict(kept.categories) if kept else {}
        self.seen: set[str] = set()

    def columns(self, table: Table) -> dict[str, int]:
        found = {name: table.find(name) for name in self.config.regressors.names}
        return {name: column for name, column in found.items() if column is not None}

    def read(self, table: Table, calendar: Calendar, own_file: bool) -> None:
        config, history, columns = self.config, self.config.history, self.columns(table)
        if not columns:
            return
        time = table.find(*config.columns.times[:1], *TIME_NAMES)
        time = time_column(table, config.columns) if time is None else time
        groups = config.network.keys or (["origin", "destination"] if config.network.paths and own_file else [])
        keys = {name: column for name in groups if (column := table.find(name)) is not None}
        ids = table.find(*filter(None, [history.id]), *ID_NAMES)
        keys = {ID: ids} if ids is not None and not keys else keys
        if own_file and (others := named_columns(table, [time, *keys.values(), *columns.values()])):
            table.omit(f"the columns {some(table.header[k] for k in others)} are ignored")
        average = history.roll_up or (bool(config.network.keys) and not own_file)
        for name, column in columns.items():
            cells, categories = read_regressor(
                table, column, keys, time, calendar, self.categories.get(name), average, history.roll_up
            )
            if categories is not None:
                self._require_no_numbers(table, name)
                self.categories[name] = categories
            stream, cells = regressor_stream(name, list(cells.keys)), self.found.whole_periods(table.name, cells)
            # The stream that was delivered last goes last, and so overrules one by other keys.
            self.streams[stream] = overlay([*filter(None, [self.streams.pop(stream, None)]), cells])[0]
            self.seen.add(name)

    def _require_no_numbers(self, table: Table, name: str) -> None:
        earlier = (cells for stream, cells in self.streams.items() if regressor_of(stream) == name)
        if name not in self.categories and any(not np.isnan(cells.value).all() for cells in earlier):
            raise InputError(f"{table.name}: the regressor {name!r} has text here, but numbers in earlier files")

    def keep_stored(self) -> bool:
        """For a query that has no new row. False if nothing is stored."""
        self.seen.update(filter(None, map(regressor_of, self.streams)))
        return bool(self.streams)

    def require_all(self) -> None:
        where = self.config.regressors.file or self.config.history.file
        if absent := [name for name in self.config.regressors.names if name not in self.seen]:
            raise InputError(f"`regressors` names {some(absent)}, but {where} has no such column")
