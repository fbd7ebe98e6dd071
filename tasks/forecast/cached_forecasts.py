"""Base forecasts in the cache. Each batch is one entry, in which a series is found by its digest.

The entries of one model and cutoff share a folder, so a series is found whichever batch or run fitted it.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.forecast.families.family import BaseForecast
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.run.cache import Cache, Key
from flowrec.tasks.store.arrays import as_array
from flowrec.tasks.store.files import CacheLost

LEFT_OUT = ""  # This stands in the place of the digest of a series that a model is not fitted to.
QUANTILE_PREFIX = "quantile:"


def write_batch_forecast(
    cache: Cache, model: Model, cutoff: int, batch_name: str, digests: Sequence[str], forecast: BaseForecast
) -> None:
    count = len(forecast.point)
    residuals = np.full((count, 1), np.nan) if forecast.residuals is None else forecast.residuals
    columns = {
        "digest": digests,
        "point": forecast.point,
        "residuals": residuals[:, -model.spec.kept_residuals :],
        "fallback": [forecast.fallbacks.get(row, "") for row in range(count)],
    }
    for probability, values in forecast.quantiles.items():
        columns[f"{QUANTILE_PREFIX}{probability}"] = values
    cache.write(Key(batch_name, cutoff, model.key), columns)


class CachedForecasts:
    """One model's cached forecasts of some series. The rows of series that were left out hold arbitrary values."""

    def __init__(self, cache: Cache, model: Model, cutoff: int, digests: pa.Array) -> None:
        self.cache = cache
        self.model = model
        self.cutoff = cutoff
        self.digests = digests

    @property
    def fitted(self) -> Mask:
        """Marks the series that were not left out."""
        return np.asarray(pc.not_equal(self.digests, LEFT_OUT))

    def needs_no_fit(self) -> Mask:
        """Marks the series that are cached or left out."""
        known = [pa.array([LEFT_OUT])]
        for key in self.cache.keys_in(self.model.key, self.cutoff):
            with suppress(CacheLost):  # The series of a lost batch are fitted again.
                known += self.cache.read_table(key, ["digest"])["digest"].chunks
        return np.asarray(pc.is_in(self.digests, pa.concat_arrays(known)))

    def points(self) -> tuple[Floats, dict[int, str]]:
        """Returns the forecasts, of shape (series, steps), and by row the fallbacks that stood in."""
        batches, rows = self._read(["digest", "point", "fallback"])
        fallbacks = _column(batches, "fallback")[rows]
        fell_back = np.flatnonzero(self.fitted & (fallbacks != ""))
        return _column(batches, "point")[rows], {row: fallbacks[row] for row in fell_back.tolist()}

    def residuals(self) -> Floats:
        """Returns the residuals, of shape (series, periods). They end at the cutoff, with NaN where there are none."""
        batches, rows = self._read(["digest", "residuals"])
        residuals = np.concatenate(end_aligned([as_array(batch["residuals"]) for batch in batches]))[rows]
        # Leading columns that only other series of these batches fill must not change the result's width.
        first_used = np.isnan(residuals).all(axis=0).argmin()
        return np.ascontiguousarray(residuals[:, first_used:]) if first_used else residuals

    def quantiles(self) -> dict[float, Floats]:
        """Returns the quantiles by their probability, each of shape (series, steps). Most families give none."""
        batches, rows = self._read(None)
        names = [name for name in batches[0].column_names if name.startswith(QUANTILE_PREFIX)]
        return {float(name.removeprefix(QUANTILE_PREFIX)): _column(batches, name)[rows] for name in names}

    def _read(self, columns: Sequence[str] | None) -> tuple[list[pa.Table], Ints]:
        """Reads all batches, and finds each series' row in them once they are stacked."""
        batches = [self.cache.read_table(key, columns) for key in self.cache.keys_in(self.model.key, self.cutoff)]
        stored = pa.chunked_array([chunk for batch in batches for chunk in batch["digest"].chunks], pa.string())
        rows = pc.index_in(self.digests, stored)
        if (np.asarray(rows.is_null()) & self.fitted).any():
            raise CacheLost(f"the cached forecasts of {self.model.name} were removed during the run; run it again")
        return batches, rows.fill_null(0).to_numpy()


def _column(batches: list[pa.Table], name: str) -> Any:
    return np.concatenate([as_array(batch[name]) for batch in batches])


def end_aligned(tables: list[Floats]) -> list[Floats]:
    """Gives tables of residuals one width. They all end at the cutoff, so the narrower ones get NaN in front."""
    width = max(table.shape[1] for table in tables)
    aligned = []
    for table in tables:
        missing = width - table.shape[1]
        aligned.append(np.pad(table, ((0, 0), (missing, 0)), constant_values=np.nan) if missing else table)
    return aligned
