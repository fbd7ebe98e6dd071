"""The history as it was delivered, read by the rows of a structure."""

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.store.index import Index
from flowrec.tasks.store.tiles import HistoryBySeries


class DeliveredHistory:
    """Reads the stored series that belong to any rows of a structure, from the first period to the cutoff."""

    def __init__(
        self, config: Config, structure: Structure, history: HistoryBySeries, cutoff: int, key_rows: Ints
    ) -> None:
        """`key_rows` has the structure's row, or -1, for each series that the history has by the cutoff."""
        self._structure = structure
        self._first = history.first
        self._cutoff = cutoff
        self._stream = history.streams["rows"]
        self._aggregates_stream = history.streams.get("aggregates") if config.history.aggregates else None
        self._sources = _sources_by_row(config, structure, self._stream.index, cutoff, key_rows)

    def read(self, rows: Ints) -> tuple[Floats, Mask]:
        """Returns the values `(rows, periods)`, and which of them have a row in the history.

        Where two stored series give one value, flow overrules a zero, and a zero overrules an empty cell. In a tie the
        later layer wins.
        """
        values, present = self._stream.read(self._sources[0, rows], self._first, self._cutoff)
        for layer in self._sources[1:, rows]:
            doubled = np.flatnonzero(layer >= 0)
            other_values, other_present = self._stream.read(layer[doubled], self._first, self._cutoff)
            overrules = other_present & (_precedence(other_values) >= _precedence(values[doubled]))
            values[doubled] = np.where(overrules, other_values, values[doubled])
            present[doubled] |= other_present
        return values, present

    def read_aggregates(self) -> Floats:
        """Returns the values `(aggregates, periods)` that were measured, and NaN for the others.

        A row in the history's own files overrules the files of `history.aggregates`.
        """
        aggregate_count = self._structure.n_aggregates
        values, present = self.read(np.arange(aggregate_count))
        if self._aggregates_stream is None:
            return values
        rows = self._structure.find(self._aggregates_stream.index.keys[ID])
        measured_series = np.flatnonzero((rows >= 0) & (rows < aggregate_count))
        sources = np.full(aggregate_count, -1)
        sources[rows[measured_series]] = measured_series
        measured, _ = self._aggregates_stream.read(sources, self._first, self._cutoff)
        return np.where(present, values, measured)


def _sources_by_row(config: Config, structure: Structure, index: Index, cutoff: int, key_rows: Ints) -> Ints:
    """Returns the number of the stored series for each row of the structure, or -1, in the shape `(layers, series)`.

    There is one layer, unless a route was delivered under several ids. Then each id has a layer, and the id that the
    structure itself uses comes last.
    """
    series = index.series(cutoff)[key_rows >= 0]
    rows = key_rows[key_rows >= 0]
    layers = np.zeros(len(series), int)
    if not config.network.keys and pd.Index(rows).has_duplicates:
        has_structures_id = structure.find(index.keys[ID].iloc[series]) >= 0
        order = np.argsort(has_structures_id, kind="stable")
        layers[order] = pd.Series(rows[order]).groupby(rows[order]).cumcount()
    sources = np.full((layers.max(initial=0) + 1, len(structure)), -1)
    sources[layers, rows] = series
    return sources


def _precedence(values: Floats) -> Ints:
    """Ranks flow above a zero, and a zero above an empty cell."""
    return np.asarray(2 * ~np.isnan(values) + (np.nan_to_num(values) != 0))
