"""The history as it was delivered, for any rows of a structure."""

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.store.tiles import BySeries


class Layout:
    def __init__(self, config: Config, structure: Structure, past: BySeries, cutoff: int, rows: Ints) -> None:
        """`rows` places each of the series that the history has by the cutoff, or is -1."""
        self.span, self.stream = (past.first, cutoff), past.streams["rows"]
        series = self.stream.index.series(cutoff)[rows >= 0]
        rows, layers = rows[rows >= 0], np.zeros(len(series), int)
        if (
            not config.network.keys and pd.Index(rows).has_duplicates
        ):  # one route under two ids; the structure's own last
            order = np.argsort(structure.find(self.stream.index.keys[ID].iloc[series]) >= 0, kind="stable")
            layers[order] = pd.Series(rows[order]).groupby(rows[order]).cumcount()
        self.owners = np.full((layers.max(initial=0) + 1, len(structure)), -1)
        self.owners[layers, rows] = series
        self.measured = past.streams.get("aggregates") if config.history.aggregates else None
        self.gauges = np.full(structure.n_aggregates, -1)
        if self.measured:
            found = structure.find(self.measured.index.keys[ID])
            own = np.flatnonzero((found >= 0) & (found < structure.n_aggregates))
            self.gauges[found[own]] = own

    def read(self, rows: Ints) -> tuple[Floats, Mask]:
        """The values, and which of them have a row in the history. Flow overrules a zero, and that an empty cell."""
        values, present = self.stream.take(self.owners[0, rows], *self.span)
        for owners in self.owners[1:, rows]:
            own = np.flatnonzero(owners >= 0)
            other, listed = self.stream.take(owners[own], *self.span)
            better = listed & (_worth(other) >= _worth(values[own]))
            values[own], present[own] = np.where(better, other, values[own]), present[own] | listed
        return values, present

    def aggregates(self) -> Floats:
        """NaN where they were not measured."""
        values, present = self.read(np.arange(len(self.gauges)))
        return np.where(present, values, self.measured.take(self.gauges, *self.span)[0]) if self.measured else values


def _worth(values: Floats) -> Ints:
    return np.asarray(2 * ~np.isnan(values) + (np.nan_to_num(values) != 0))
