"""The regressors that one cutoff sees, as tables of numbers with no gap, for every series."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import Table, rowwise
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.averages import mean_volumes, part_weights
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.path_flows import has_value
from flowrec.tasks.prepare.regressor_checks import require_values, unseen_value_warnings
from flowrec.tasks.prepare.regressor_values import Regressor, fill_from_neighbours, read_regressor
from flowrec.tasks.prepare.tables import (
    map_rows,
    matrix_product,
    rows_from,
    stack_tables,
    sum_over_blocks,
    tabulate_rows,
)
from flowrec.tasks.store.tiles import HistoryBySeries

MAX_INDICATORS = 12  # tables for the categories of one regressor; rarer categories count as the commonest
MEDIAN_SAMPLE_SIZE = 4_000_000  # a regressor's median is taken from about this many values at most
MAX_BLANK_SHARE = 0.2  # of the periods with flow; with more blanks among them, the blanks probably mean something


@dataclass(frozen=True)
class RegressorTables:
    """Tables of the shape `(series, periods)`, with no gap. An aggregate has the weighted mean of its parts.

    A number has one table, under its name. A category has a table of zeros and ones, under the name `regressor=label`.
    """

    known: dict[str, Table] = field(default_factory=dict)  # these run on through the horizon
    past: dict[str, Table] = field(default_factory=dict)  # these end at the cutoff
    warnings: list[str] = field(default_factory=list)


def regressors_at(config: Config, history: HistoryBySeries, panel: Panel, strict: bool) -> RegressorTables:
    """Returns the config's regressors as the panel's cutoff sees them.

    `strict` is for the forecast itself: a missing future value is then an error, and doubtful values draw warnings.
    Without it, as for a backtest window, every gap is filled in silence.
    """
    tables = RegressorTables()
    if not config.regressors.names:
        return tables
    aggregate_count = panel.structure.n_aggregates
    bottom_volumes = rowwise(mean_volumes, rows_from(panel.values, aggregate_count))
    mean_of_parts = part_weights(panel.structure, bottom_volumes)[:aggregate_count]
    for name in config.regressors.names:
        is_known = name in config.regressors.known
        last = panel.cutoff + config.horizon if is_known else panel.cutoff
        regressor, blank_warnings = _interpret_blanks(config, panel, read_regressor(history, panel, name, last))
        if strict:
            require_values(config, history, panel, regressor)
            tables.warnings.extend(blank_warnings + unseen_value_warnings(history, panel, regressor))
        destination = tables.known if is_known else tables.past
        for table_name, bottom in _gapless_tables(regressor).items():
            destination[table_name] = stack_tables(matrix_product(mean_of_parts, bottom), bottom)
    return tables


def _interpret_blanks(config: Config, panel: Panel, regressor: Regressor) -> tuple[Regressor, list[str]]:
    """Decides whether a regressor's blanks are gaps or values. Returns a warning too if that is in doubt."""
    if regressor.labels is not None:
        return _without_new_empty_category(regressor, regressor.labels), []
    counts = _count_blanks(panel, regressor)
    if counts.blank_with_flow <= MAX_BLANK_SHARE * counts.with_flow or not counts.past_values:
        return regressor, []
    if counts.other_than_one:
        finding = f"the regressor {regressor.name!r} is often empty, and then keeps the value before"
        return regressor, [f"{finding}; write 0 where that is meant"]

    # A column of ones and blanks is a flag. In the future, a value without a row is still missing, unless the
    # regressor has a file of its own that lists the future times at which it is set.
    lists_future_times = bool(config.regressors.file and counts.future_rows)
    absent_is_zero = (np.arange(regressor.values.shape[1]) < regressor.past_count) | lists_future_times

    def with_zeros(values: Floats, present: Mask) -> Floats:
        return np.where(np.isnan(values) & (present | absent_is_zero), 0, values)

    return replace(regressor, values=map_rows(with_zeros, regressor.values, regressor.present)), []


def _without_new_empty_category(regressor: Regressor, labels: list[str]) -> Regressor:
    """Turns empty cells into gaps if only the future has them. If the past has some, they are a category."""
    if "" not in labels:
        return regressor
    empty = labels.index("")
    past_has_empty = sum_over_blocks(lambda block: (block[:, : regressor.past_count] == empty).any(), regressor.values)
    if past_has_empty:
        return regressor
    return replace(regressor, values=map_rows(lambda block: np.where(block == empty, np.nan, block), regressor.values))


class _BlankCounts(NamedTuple):
    """Numbers of cells in a regressor's table."""

    with_flow: int  # those in which the series had flow
    blank_with_flow: int  # those of them without a value
    past_values: int
    other_than_one: int  # values, past or future, that are not 1
    future_rows: int


def _count_blanks(panel: Panel, regressor: Regressor) -> _BlankCounts:
    past_count = regressor.past_count

    def count_in(values: Floats, present: Mask, flows: Floats, filled: Mask) -> _BlankCounts:
        blank = np.isnan(values)
        with_flow = (np.abs(flows) > 0) & ~filled
        return _BlankCounts(
            with_flow=int(np.count_nonzero(with_flow)),
            blank_with_flow=int(np.count_nonzero(blank[:, :past_count] & with_flow)),
            past_values=int(np.count_nonzero(~blank[:, :past_count])),
            other_than_one=int(np.count_nonzero(~blank & (values != 1))),
            future_rows=int(np.count_nonzero(present[:, past_count:])),
        )

    flows = rows_from(panel.values, panel.structure.n_aggregates)
    filled = rows_from(panel.filled, panel.structure.n_aggregates)
    return _BlankCounts(*sum_over_blocks(count_in, regressor.values, regressor.present, flows, filled))


def _gapless_tables(regressor: Regressor) -> dict[str, Table]:
    """Returns a regressor's tables `(bottom series, periods)` by their names, or none if its past has no value.

    A gap takes the value before it, or at the start the first value. A series with no value at all takes the median of
    the others, or the commonest category.
    """
    has_past = rowwise(lambda block: has_value(block[:, : regressor.past_count], axis=1), regressor.values)
    if not has_past.any():
        return {}
    (completed,) = tabulate_rows(lambda block: (fill_from_neighbours(block),), regressor.values)
    if regressor.labels is not None:
        return _indicator_tables(regressor, regressor.labels, completed)
    if has_past.all():
        return {regressor.name: completed}
    return {regressor.name: map_rows(partial(np.nan_to_num, nan=_past_median(regressor, has_past)), completed)}


def _past_median(regressor: Regressor, has_past: Mask) -> float:
    """Returns the median of the values up to the cutoff, from evenly spaced series among those that have any."""
    paths = np.flatnonzero(has_past)
    stride = math.ceil(len(paths) * regressor.past_count / MEDIAN_SAMPLE_SIZE)
    sample = regressor.values[paths[::stride]][:, : regressor.past_count]
    return float(np.nanquantile(sample, 0.5, method="lower"))


def _indicator_tables(regressor: Regressor, labels: list[str], categories: Table) -> dict[str, Table]:
    """Returns a table of zeros and ones for each common category but the commonest, which is the baseline."""
    counts = regressor.category_counts()
    commonest_first = sorted(np.flatnonzero(counts), key=lambda category: (-counts[category], labels[category]))
    return {
        f"{regressor.name}={labels[category]}": map_rows(partial(_indicator, int(category)), categories)
        for category in commonest_first[1 : 1 + MAX_INDICATORS]
    }


def _indicator(category: int, categories: Floats) -> Floats:
    return np.asarray(categories == category, dtype=float)
