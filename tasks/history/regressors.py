"""The regressors that one cutoff sees, as numbers for every series."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, some
from flowrec.readers.cells import ID
from flowrec.readers.regressors import EVERY
from tasks.config.schema import Config
from tasks.history.panel import Panel
from tasks.history.relatives import of_parts, volumes
from tasks.store.history import History, regressor_of

MOST_INDICATORS = 12  # for one regressor; rarer categories count as the commonest


@dataclass(frozen=True)
class RegressorTables:
    """Series × period, with no gap. A category is a column of its own, and an aggregate has the mean of its parts."""

    known: dict[str, Floats] = field(default_factory=dict)  # through the horizon
    past: dict[str, Floats] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def regressors_at(config: Config, history: History, panel: Panel, strict: bool) -> RegressorTables:
    """With `strict`, as for the forecast itself, a future value that is missing is an error. Other gaps are filled."""
    found, structure, count = RegressorTables(), panel.structure, panel.values.shape[1]
    if not config.regressors.names:
        return found
    means = of_parts(structure, volumes(panel.values[structure.n_aggregates :]))
    for name in config.regressors.names:
        known = name in config.regressors.known
        values, listed = _lay_out(history, panel, name, panel.cutoff + config.horizon * known)
        labels = history.categories.get(name)
        if labels and "" in labels and not (values[:, :count] == labels.index("")).any():
            values[values == labels.index("")] = np.nan  # an empty cell is a category only if the past has such
        doubts = _settle_blanks(config, panel, name, values, listed) if labels is None else []
        if strict:
            _require_values(config, history, panel, name, values, listed)
            found.warnings.extend([*doubts, *_unseen(history, panel, name, values)])
        for column, table in _columns(name, values, count, labels).items():
            (found.known if known else found.past)[column] = np.vstack([means[: structure.n_aggregates] @ table, table])
    return found


def _lay_out(history: History, panel: Panel, name: str, end: int) -> tuple[Floats, Mask]:
    """Bottom series × period, and the cells that have a row."""
    shape = panel.structure.n_bottom, end - history.first + 1
    values, listed = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    for cells in (one.until(end) for stream, one in history.streams.items() if regressor_of(stream) == name):
        table, rows = np.full((len(cells.keys), shape[1]), np.nan), np.zeros((len(cells.keys), shape[1]), dtype=bool)
        kept = cells.period >= history.first
        place = cells.series[kept], cells.period[kept] - history.first
        table[place], rows[place] = cells.value[kept], True
        for owners in _owners(panel, cells.keys):
            own = np.flatnonzero(owners >= 0)
            values[own] = np.where(np.isnan(table[owners[own]]), values[own], table[owners[own]])
            listed[own] |= rows[owners[own]]
    return values, listed


def _owners(panel: Panel, keys: pd.DataFrame) -> Iterator[Ints]:
    """The row of `keys` that speaks for each bottom series, or -1. By id, each level in turn, the finest last."""
    structure = panel.structure
    if not len(keys):
        return
    if ID in keys:
        rows = structure.find(keys[ID])
        for members in sorted(structure.tags.values(), key=lambda one: (one[-1] >= structure.n_aggregates, len(one))):
            own, owners = np.flatnonzero(np.isin(rows, members)), np.full(structure.n_bottom, -1)
            parts = structure.S[rows[own]].tocoo()
            owners[parts.col] = own[parts.row]
            yield owners
    elif EVERY in keys and EVERY not in panel.groups:
        yield np.zeros(structure.n_bottom, int)
    elif set(keys) <= set(panel.groups):
        labels = panel.groups.iloc[structure.n_aggregates :][list(keys)].fillna("")
        yield pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(labels))


def _settle_blanks(config: Config, panel: Panel, name: str, values: Floats, listed: Mask) -> list[str]:
    """A column of ones and blanks is a flag. In a file of plans, so is a list of the times at which it is set."""
    count, blank = panel.values.shape[1], np.isnan(values)
    flowing = (np.abs(panel.values) > 0)[panel.structure.n_aggregates :] & ~panel.filled[panel.structure.n_aggregates :]
    if (blank[:, :count] & flowing).sum() <= 0.2 * flowing.sum() or blank[:, :count].all():
        return []
    if (values[~blank] == 1).all():
        meant = listed | (np.arange(values.shape[1]) < count) | bool(config.regressors.file and listed[:, count:].any())
        values[blank & meant] = 0
        return []
    return [f"the regressor {name!r} is often empty, and then keeps the value before; write 0 where that is meant"]


def _unseen(history: History, panel: Panel, name: str, values: Floats) -> list[str]:
    """Future values unlike any in the history, whose effect nothing can have learnt."""
    m, count, labels = panel.structure.n_aggregates, panel.values.shape[1], history.categories.get(name)
    past, future = values[:, :count][~np.isnan(values[:, :count])], values[:, count:]
    low, high = past.min(), past.max()
    odd = (future < 2 * low - high) | (future > 2 * high - low) | ((future == 0) & (low > 0))
    odd = ~np.isin(future, past) & ~np.isnan(future) if labels else odd
    if not odd.any():
        return []
    rows, steps = np.nonzero(odd)
    value, ids = future[rows[0], steps[0]], (panel.structure.ids[m + row] for row in np.unique(rows))
    return [
        f"the regressor {name!r} is {repr(labels[int(value)]) if labels else f'{value:g}'} for {some(ids, 3)} at "
        f"{history.calendar.text(panel.cutoff + 1 + int(steps[0]))}, unlike anything in the history, "
        "so its effect there is not known; check those forecasts, and bound or override them"
    ]


def _require_values(config: Config, history: History, panel: Panel, name: str, values: Floats, listed: Mask) -> None:
    """A series needs none if it has stopped along with its regressor, or if an event has just made it."""
    m, count, recent = panel.structure.n_aggregates, panel.values.shape[1], slice(-config.enough_periods, None)
    missing = np.isnan(values)
    needed: Any = (np.abs(panel.values[m:, recent]) > 0).any(axis=1) | ~missing[:, :count][:, recent].all(axis=1)
    opened = panel.structure.find(one for own in panel.evidence.paths.values() for one in own.values()) - m
    needed[opened[missing[opened].all(axis=1)]] = False
    future = missing[:, count:] & needed[:, None]
    if not config.regressors.file:  # in a backfill, a series with no sale that day has no row to hold it
        future &= (
            listed[:, count:]
            | (panel.cutoff + 1 + np.arange(future.shape[1]) > history.last)
            | (not config.network.keys)
        )
    if future.any():
        ids = (panel.structure.ids[m + row] for row in np.flatnonzero(future.any(axis=1)))
        times = (history.calendar.text(panel.cutoff + 1 + int(step)) for step in np.flatnonzero(future.any(axis=0)))
        raise InputError(
            f"the known regressor {name!r} has no value for {some(ids, 3)} at {some(times, 4)}; "
            "add rows for the whole horizon, or list it under `regressors.past`"
        )
    if missing[:, :count].all():
        raise InputError(
            f"the regressor {name!r} has no value for any series up to {history.calendar.text(panel.cutoff)}"
        )


def _columns(name: str, values: Floats, count: int, labels: list[str] | None) -> dict[str, Floats]:
    """A gap has the value before it; a start the first one; and a series with none, what is usual."""
    seen = values[:, :count][~np.isnan(values[:, :count])]
    if not len(seen):
        return {}
    values = pd.DataFrame(values).ffill(axis=1).bfill(axis=1).to_numpy()
    if labels is None:
        return {name: np.nan_to_num(values, nan=float(np.quantile(seen, 0.5, method="lower")))}
    counts = np.bincount(seen.astype(int))
    _, *others = sorted(np.flatnonzero(counts), key=lambda code: (-counts[code], labels[code]))
    return {f"{name}={labels[code]}": 1.0 * (values == code) for code in others[:MOST_INDICATORS]}
