"""Finds the regressors that switch flow off, such as `open`: those with a value at which next to nothing has flowed.

That value is 0, or for a flag of zeros and ones it may be 1. The *surprise* of a series' zeros at that value is minus
the logarithm of their chance, judged by how often the series flows at the other values.
"""

from functools import partial

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import Table, rowwise
from flowrec.structure import Structure
from flowrec.tasks.prepare.averages import mean_volumes, part_weights
from flowrec.tasks.prepare.regressor_values import fill_from_neighbours
from flowrec.tasks.prepare.tables import (
    map_rows,
    matrix_product,
    rows_from,
    stack_tables,
    sum_over_blocks,
    tabulate_rows,
)

# A value is a switch for all series if together they had so little of their usual flow at it, and with such surprise.
MAX_JOINT_FLOW = 0.02
MIN_JOINT_SURPRISE = 7
# Even then, a series that kept more than this share of its usual flow is not switched off.
MAX_SERIES_FLOW = 0.1
# Otherwise the value is a switch only for a series that had no flow at all at it, and with this much surprise.
MIN_SERIES_SURPRISE = 12


def find_switches(
    structure: Structure, values: Table, filled: Table, regressors: dict[str, Table]
) -> tuple[Table, dict[str, Table]]:
    """Returns where each series is switched off `(series, all periods)`, and the regressors without those values.

    Switching off is all the effect that such a value has, so a neighbouring value takes its place in the regressor. An
    aggregate is off when all its parts are. `values` and `filled` are the panel's.
    """
    aggregate_count = structure.n_aggregates
    flows = map_rows(_zero_where_filled, rows_from(values, aggregate_count), rows_from(filled, aggregate_count))
    any_regressor = rows_from(next(iter(regressors.values())), aggregate_count)
    bottom_off = map_rows(lambda block: np.zeros(block.shape, dtype=bool), any_regressor)
    remaining = dict(regressors)
    for name, table in regressors.items():
        regressor = rows_from(table, aggregate_count)
        for value in (0, 1) if _is_flag(regressor) else (0,):
            switched = _switched_series(value, regressor, flows)
            if switched.any():
                bottom_off, bottom = tabulate_rows(partial(_switch_off, value), regressor, switched, bottom_off)
                mean_of_parts = part_weights(structure, rowwise(mean_volumes, flows))[:aggregate_count]
                remaining[name] = stack_tables(matrix_product(mean_of_parts, bottom), bottom)
    aggregates_off = matrix_product(abs(structure.A), map_rows(np.logical_not, bottom_off)) == 0
    return stack_tables(aggregates_off, bottom_off), remaining


def _zero_where_filled(values: Floats, filled: Mask) -> Floats:
    """Counts a gap as no flow, because a day on which a shop is shut often has no value."""
    return np.where(filled, 0, values)


def _is_flag(regressor: Table) -> bool:
    blocks_with_other_values = sum_over_blocks(lambda block: not np.isin(block, (0, 1)).all(), regressor)
    return not blocks_with_other_values


def _switched_series(value: int, regressor: Table, flows: Table) -> Mask:
    """Marks the bottom series that this value of the regressor switches off."""
    flow, usual_flow, surprise, has_the_value = rowwise(partial(_flow_at_value, value), regressor, flows).T
    switches_all = surprise.sum() > MIN_JOINT_SURPRISE and flow.sum() <= MAX_JOINT_FLOW * usual_flow.sum()
    if switches_all:
        return (has_the_value > 0) & (flow <= MAX_SERIES_FLOW * usual_flow)
    return (has_the_value > 0) & (flow == 0) & (surprise > MIN_SERIES_SURPRISE)


def _flow_at_value(value: int, regressor: Floats, flows: Floats) -> Floats:
    """Returns four columns, with a row for each series.

    They are its volume in the periods in which the regressor had this value, its usual volume in as many other periods,
    the surprise if it was zero in all of them, and whether the value occurs at all, the horizon included.
    """
    volume = np.abs(np.nan_to_num(flows))
    started = ~np.isnan(flows)
    has_value = regressor[:, : flows.shape[1]] == value
    at_value = has_value & started
    elsewhere = ~has_value & started
    count_at_value = at_value.sum(axis=1)
    count_elsewhere = np.maximum(elsewhere.sum(axis=1), 1)

    volume_at_value = (volume * at_value).sum(axis=1)
    usual_volume = count_at_value * (volume * elsewhere).sum(axis=1) / count_elsewhere
    chance_of_flow = ((volume > 0) & elsewhere).sum(axis=1) / (count_elsewhere + 1)
    surprise = -count_at_value * np.log1p(-chance_of_flow)
    return np.column_stack([volume_at_value, usual_volume, surprise, (regressor == value).any(axis=1)])


def _switch_off(value: int, regressor: Floats, switched: Mask, off_before: Mask) -> tuple[Mask, Floats]:
    """Adds the switched series' periods with this value to those that are off, and takes it out of their regressor."""
    off = (regressor == value) & switched[:, None]
    without_value = fill_from_neighbours(np.where(off, np.nan, regressor))
    return off_before | off, np.nan_to_num(without_value, nan=1 - value)  # a series may have had no other value
