"""One regressor's values for each bottom series, read from the streams that hold them by various keys."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.blocks import Table, by_blocks
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import ALL_SERIES, ID
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.tables import in_memory_slices, sum_over_blocks, zero_table
from flowrec.tasks.store.history import regressor_of
from flowrec.tasks.store.tiles import HistoryBySeries, Stream


@dataclass(frozen=True)
class Regressor:
    """A regressor with its gaps. Both tables have the shape `(bottom series, periods)`.

    The columns of a known regressor run on through the horizon, and those of a past one end at the cutoff.
    """

    name: str
    values: Table  # NaN where there is none; a category is its position in `labels`
    present: Table  # marks the values that have a row in the history
    labels: list[str] | None  # None if the values are numbers
    past_count: int  # the number of columns up to the cutoff

    def category_counts(self) -> Ints:
        """Counts how often each of the labels occurs up to the cutoff."""
        assert self.labels is not None
        label_count = len(self.labels)

        def count_in(block: Floats) -> Ints:
            past = block[:, : self.past_count]
            return np.bincount(past[~np.isnan(past)].astype(int), minlength=label_count)

        return np.asarray(sum_over_blocks(count_in, self.values))


def read_regressor(history: HistoryBySeries, panel: Panel, name: str, last: int) -> Regressor:
    """Reads a regressor up to the period `last`. Where several stored series give a value, the last of them wins."""
    layers: list[tuple[Stream, Ints]] = []  # a stream, and the number of its series for each bottom series, or -1
    for stream_name, stream in history.streams.items():
        if regressor_of(stream_name) == name:
            series_numbers = np.append(stream.index.series(last), -1)  # so that the key row -1 gives -1
            for key_rows in _key_rows(panel, stream.index.until(last).keys):
                layers.append((stream, series_numbers[key_rows]))

    shape = (panel.structure.n_bottom, last - history.first + 1)
    values = zero_table(shape)
    present = zero_table(shape, bool)
    for rows in in_memory_slices(*shape):
        part_values = np.full((rows.stop - rows.start, shape[1]), np.nan)
        part_present = np.zeros(part_values.shape, dtype=bool)
        for stream, series in layers:
            layer_values, layer_present = stream.read(series[rows], history.first, last)
            np.copyto(part_values, layer_values, where=~np.isnan(layer_values))
            part_present |= layer_present
        values[rows] = part_values
        present[rows] = part_present
    return Regressor(name, values, present, history.categories.get(name), past_count=panel.values.shape[1])


def _key_rows(panel: Panel, keys: pd.DataFrame) -> Iterator[Ints]:
    """Yields layers of the shape `(bottom series,)`, with the row of `keys` that speaks for each series, or -1.

    The keys are series ids, the one key that stands for all series, or some of the group columns.
    """
    structure = panel.structure
    if not len(keys):
        return
    if ID in keys and ID not in panel.groups:
        yield from _key_rows_by_level(structure, keys[ID])
    elif ALL_SERIES in keys and ALL_SERIES not in panel.groups:
        yield np.zeros(structure.n_bottom, int)
    elif set(keys) <= set(panel.groups):
        labels = panel.groups.iloc[structure.n_aggregates :][list(keys)].fillna("")
        yield pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(labels))


def _key_rows_by_level(structure: Structure, ids: pd.Series) -> Iterator[Ints]:
    """Yields a layer for each level, the finest last, because an aggregate's id speaks for all its parts."""

    def fineness(level: Ints) -> tuple[bool, int]:
        has_bottom_series = level[-1] >= structure.n_aggregates
        return has_bottom_series, len(level)

    rows = structure.find(ids)
    for level in sorted(structure.tags.values(), key=fineness):
        keys_in_level = np.flatnonzero(np.isin(rows, level))
        parts = structure.S[rows[keys_in_level]].tocoo()
        key_rows = np.full(structure.n_bottom, -1)
        key_rows[parts.col] = keys_in_level[parts.row]
        yield key_rows


def past_range(values: Table, past_count: int) -> tuple[float, float]:
    """Returns the lowest and the highest value in the first `past_count` columns. Both are NaN if there is none."""

    def range_of(block: Floats) -> list[float]:
        past = block[:, :past_count]
        return [np.fmin.reduce(past, axis=None), np.fmax.reduce(past, axis=None)]

    ranges = by_blocks(range_of, values)
    return np.fmin.reduce(ranges, axis=None), np.fmax.reduce(ranges, axis=None)


def fill_from_neighbours(values: Floats) -> Floats:
    """Fills each gap in `(series, periods)` with the value before it, and one at the start with the first value."""
    if not np.isnan(values).any():
        return values
    return pd.DataFrame(values.T).ffill().bfill().to_numpy().T
