"""The regressors that one cutoff sees, as numbers for every series."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table, by_blocks, rowwise
from flowrec.errors import InputError, some
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import EVERY, ID
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.relatives import of_parts, volumes
from flowrec.tasks.prepare.tables import below, joined, mapped, parts_of, product, tabulated, total, zeros
from flowrec.tasks.store.history import regressor_of
from flowrec.tasks.store.tiles import BySeries

MOST_INDICATORS = 12  # for one regressor; rarer categories count as the commonest
SAMPLED = 4_000_000  # values that tell what is usual


@dataclass(frozen=True)
class RegressorTables:
    """Series × period, with no gap. A category is a column of its own, and an aggregate has the mean of its parts."""

    known: dict[str, Table] = field(default_factory=dict)  # through the horizon
    past: dict[str, Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def regressors_at(config: Config, history: BySeries, panel: Panel, strict: bool) -> RegressorTables:
    """With `strict`, as for the forecast itself, a future value that is missing is an error. Other gaps are filled."""
    found, m, count = RegressorTables(), panel.structure.n_aggregates, panel.values.shape[1]
    if not config.regressors.names:
        return found
    means = of_parts(panel.structure, rowwise(volumes, below(panel.values, m)))[:m]
    for name in config.regressors.names:
        known = name in config.regressors.known
        values, listed = _lay_out(history, panel, name, panel.cutoff + config.horizon * known)
        labels, doubts = history.categories.get(name), list[str]()
        if labels is None:
            values, doubts = _settle_blanks(config, panel, name, values, listed)
        elif "" in labels:
            values = _without_empty_future(values, count, labels.index(""))
        if strict:
            _require_values(config, history, panel, name, values, listed)
            found.warnings.extend([*doubts, *_unseen(history, panel, name, values)])
        for column, table in _columns(name, values, count, labels).items():
            (found.known if known else found.past)[column] = joined(product(means, table), table)
    return found


def _lay_out(history: BySeries, panel: Panel, name: str, end: int) -> tuple[Table, Table]:
    """Bottom series × period, and the cells that have a row."""
    shape, layers = (panel.structure.n_bottom, end - history.first + 1), []
    for stream in (one for stream, one in history.streams.items() if regressor_of(stream) == name):
        series = np.append(stream.index.series(end), -1)
        layers += [(stream, series[owners]) for owners in _owners(panel, stream.index.until(end).keys)]
    values, listed = zeros(shape), zeros(shape, bool)
    for rows in parts_of(*shape):
        own = np.full((rows.stop - rows.start, shape[1]), np.nan)
        told = np.zeros(own.shape, dtype=bool)
        for stream, owners in layers:
            table, present = stream.take(owners[rows], history.first, end)
            own, told = np.where(np.isnan(table), own, table), told | present
        values[rows], listed[rows] = own, told
    return values, listed


def _owners(panel: Panel, keys: pd.DataFrame) -> Iterator[Ints]:
    """The row of `keys` that speaks for each bottom series, or -1. By id, each level in turn, the finest last."""
    structure = panel.structure
    if not len(keys):
        return
    if ID in keys and ID not in panel.groups:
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


def _without_empty_future(values: Table, count: int, empty: int) -> Table:
    """An empty cell is a category only if the past has such."""
    if total(lambda own: (own[:, :count] == empty).any(), values):
        return values
    return mapped(lambda own: np.where(own == empty, np.nan, own), values)


def _settle_blanks(config: Config, panel: Panel, name: str, values: Table, listed: Table) -> tuple[Table, list[str]]:
    """A column of ones and blanks is a flag. In a file of plans, so is a list of the times at which it is set."""
    m, count = panel.structure.n_aggregates, panel.values.shape[1]

    def tally(values: Floats, listed: Mask, flows: Floats, filled: Mask) -> list[Any]:
        blank, flowing = np.isnan(values), (np.abs(flows) > 0) & ~filled
        cells = blank[:, :count] & flowing, flowing, ~blank[:, :count], ~blank & (values != 1), listed[:, count:]
        return list(map(np.count_nonzero, cells))

    lacking, flowing, seen, others, planned = total(
        tally, values, listed, below(panel.values, m), below(panel.filled, m)
    )
    if lacking <= 0.2 * flowing or not seen:
        return values, []
    if not others:
        meant = (np.arange(values.shape[1]) < count) | bool(config.regressors.file and planned)
        return mapped(lambda own, listed: np.where(np.isnan(own) & (listed | meant), 0, own), values, listed), []
    return values, [
        f"the regressor {name!r} is often empty, and then keeps the value before; write 0 where that is meant"
    ]


def _frequencies(values: Table, count: int, labels: list[str]) -> Ints:
    """Of each category in the past."""
    past = mapped(lambda own: own[:, :count], values)
    return np.asarray(total(lambda own: np.bincount(own[~np.isnan(own)].astype(int), minlength=len(labels)), past))


def _unseen(history: BySeries, panel: Panel, name: str, values: Table) -> list[str]:
    """Future values unlike any in the history, whose effect nothing can have learnt."""
    m, count, labels = panel.structure.n_aggregates, panel.values.shape[1], history.categories.get(name)
    future = rowwise(lambda own: own[:, count:].copy(), values)
    if labels:
        odd = ~np.isin(future, np.flatnonzero(_frequencies(values, count, labels))) & ~np.isnan(future)
    else:
        low, high = extremes(values, count)
        odd = (future < 2 * low - high) | (future > 2 * high - low) | ((future == 0) & (low > 0))
    if not odd.any():
        return []
    rows, steps = np.nonzero(odd)
    value, ids = future[rows[0], steps[0]], (panel.structure.ids[m + row] for row in np.unique(rows))
    return [
        f"the regressor {name!r} is {repr(labels[int(value)]) if labels else f'{value:g}'} for {some(ids, 3)} at "
        f"{history.calendar.text(panel.cutoff + 1 + int(steps[0]))}, unlike anything in the history, "
        "so its effect there is not known; check those forecasts, and bound or override them"
    ]


def extremes(values: Table, count: int) -> tuple[float, float]:
    """Of the known values in the first periods."""
    ends = by_blocks(lambda own: [pick.reduce(own[:, :count], None) for pick in (np.fmin, np.fmax)], values)
    return np.fmin.reduce(ends, None), np.fmax.reduce(ends, None)


def _require_values(config: Config, history: BySeries, panel: Panel, name: str, values: Table, listed: Table) -> None:
    """A series needs none if it has stopped along with its regressor, or if an event has just made it."""
    m, count, recent = panel.structure.n_aggregates, panel.values.shape[1], slice(-config.enough_periods, None)

    def lacking(values: Floats, listed: Mask, flows: Floats, opened: Mask) -> Mask:
        missing = np.isnan(values)
        needed = (np.abs(flows[:, recent]) > 0).any(axis=1) | ~missing[:, :count][:, recent].all(axis=1)
        future = missing[:, count:] & (needed & ~(opened & missing.all(axis=1)))[:, None]
        if (
            config.network.keys and not config.regressors.file
        ):  # in a backfill, a day with no sale has no row to hold it
            future &= listed[:, count:] | (panel.cutoff + 1 + np.arange(future.shape[1]) > history.last)
        return np.asarray(future)

    opened = panel.structure.find(one for own in panel.evidence.paths.values() for one in own.values()) - m
    future = rowwise(lacking, values, listed, below(panel.values, m), np.isin(np.arange(len(values)), opened))
    if future.any():
        ids = (panel.structure.ids[m + row] for row in np.flatnonzero(future.any(axis=1)))
        times = (history.calendar.text(panel.cutoff + 1 + int(step)) for step in np.flatnonzero(future.any(axis=0)))
        raise InputError(
            f"the known regressor {name!r} has no value for {some(ids, 3)} at {some(times, 4)}; "
            "add rows for the whole horizon, or list it under `regressors.past`"
        )
    if np.isnan(extremes(values, count)[0]):
        raise InputError(
            f"the regressor {name!r} has no value for any series up to {history.calendar.text(panel.cutoff)}"
        )


def _columns(name: str, values: Table, count: int, labels: list[str] | None) -> dict[str, Table]:
    """A gap has the value before it; a start the first one; and a series with none, what is usual."""
    told = np.flatnonzero(rowwise(lambda own: ~np.isnan(own[:, :count]).all(axis=1), values))
    if not len(told):
        return {}
    (whole,) = tabulated(lambda own: (carried_on(own),), values)
    if labels is None and len(told) == len(values):
        return {name: whole}
    if labels is None:
        sample = values[told[:: -(-len(told) * count // SAMPLED)]][:, :count]
        usual = float(np.nanquantile(sample, 0.5, method="lower"))
        return {name: mapped(partial(np.nan_to_num, nan=usual), whole)}
    counts = _frequencies(values, count, labels)
    _, *others = sorted(np.flatnonzero(counts), key=lambda code: (-counts[code], labels[code]))
    return {
        f"{name}={labels[code]}": mapped(partial(_indicator, int(code)), whole) for code in others[:MOST_INDICATORS]
    }


def _indicator(code: int, values: Floats) -> Floats:
    return np.asarray(1.0 * (values == code))


def carried_on(values: Floats) -> Floats:
    return pd.DataFrame(values.T).ffill().bfill().to_numpy().T if np.isnan(values).any() else values
