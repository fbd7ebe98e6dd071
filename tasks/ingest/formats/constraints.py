"""Reads a file of constraints, which limit weighted sums of series, and works out which of them hold in a period.

The file has a row for each term. A constraint's limits may stand in any of its rows:

    name | unique_id | coefficient | upper | ds
    dock | edge:A->B | 1           | 100   |
    dock | edge:A->C | 2           |       |
    dock |           |             | 60    | 2024-12-24
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.constraints import Constraint
from flowrec.errors import InputError
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES
from flowrec.tasks.ingest.formats.limit_columns import FREQ_NAMES, read_limits
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.series import no_such_series
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.time_index import dated_rows, read_time_index

CONSTRAINT_COLUMNS = ["name", ID, "coefficient", "lower", "upper"]
SCOPE = ["name", "freq", "period"]  # rows that agree in these speak of the same constraint at the same time
ALWAYS = np.inf  # stands for the period of an undated row in keys, where NaN would not equal itself

Terms = tuple[tuple[str, float], ...]  # pairs of a series and its coefficient


@dataclass
class Statement:
    """What the rows of one constraint say for one period, or for all."""

    coefficients: dict[str, float] = field(default_factory=dict)  # by series
    limits: dict[str, float] = field(default_factory=dict)  # by "lower" and "upper"


def read_constraints(table: Table, freq: Sequence[str], periods: Floats) -> pd.DataFrame:
    """Reads and checks the rows, given each one's frequency and period as `read_limit_periods` returns them.

    The frame has `name`, `freq`, `period`, `lower` and `upper` (NaN for none), `unique_id`, `coefficient`, and the
    file's `row`. A row whose id is "" gives only limits.
    """
    name_column = table.require("name", "constraint")
    coefficient_column = table.find("coefficient", "coef", "factor")
    id_column = table.require(*ID_NAMES)
    other_columns = [name_column, id_column, coefficient_column, table.find(*TIME_NAMES), table.find(*FREQ_NAMES)]
    limits = read_limits(table, other_columns, "name, unique_id, coefficient, lower, upper, ds, freq and note")
    names = _constraint_names(table, name_column)
    coefficients = np.ones(len(table)) if coefficient_column is None else read_numbers(table, [coefficient_column])[0]

    frame = pd.DataFrame({"name": names, "freq": freq, "period": periods, **limits})
    frame[ID] = table.texts(id_column, required=False)
    frame["coefficient"] = coefficients
    _require_complete_rows(table, frame, has_coefficient_column=coefficient_column is not None)
    _require_no_contradiction(table, frame)
    _require_limits_and_terms(table, frame)
    return frame.assign(row=table.row_numbers)


def _constraint_names(table: Table, column: int) -> pd.Series:
    """Returns each row's constraint. A row without a name continues the one above."""
    names = pd.Series(table.texts(column, required=False), dtype=object)
    is_blank = names == ""
    if is_blank[0]:
        table.refuse(0, "this row names no constraint")
    if is_blank.any():
        table.note("a row with no name continues the constraint above")
    return names.mask(is_blank).ffill()


def _has_limit(frame: pd.DataFrame) -> pd.Series:
    return frame["lower"].notna() | frame["upper"].notna()


def _require_complete_rows(table: Table, frame: pd.DataFrame, has_coefficient_column: bool) -> None:
    """Requires each row to give a series with its coefficient, or else a limit and no coefficient."""
    has_series = frame[ID] != ""
    lacks_coefficient = has_series & frame["coefficient"].isna()
    if lacks_coefficient.any():
        table.refuse(lacks_coefficient.to_numpy(), "this series has no coefficient")
    states_coefficient = frame["coefficient"].notna() & has_coefficient_column
    lacks_series = ~has_series & (states_coefficient | ~_has_limit(frame))
    if lacks_series.any():
        table.refuse(lacks_series.to_numpy(), "this row names no series")


def _require_no_contradiction(table: Table, frame: pd.DataFrame) -> None:
    """Refuses two different values for one limit or coefficient at one time, and limits that cross."""
    for column, keys in (("lower", SCOPE), ("upper", SCOPE), ("coefficient", [*SCOPE, ID])):
        distinct = frame[frame[column].notna()].drop_duplicates([*keys, column])
        conflicts = distinct.index[distinct.duplicated(keys)]
        if len(conflicts):
            row = conflicts[0]
            name = frame["name"][row]
            table.refuse(row, f"{name!r} has another `{column}` in an earlier row for the same time; keep one")
    by_scope = frame.groupby(SCOPE, dropna=False)
    is_crossed = by_scope["lower"].transform("max") > by_scope["upper"].transform("min")
    if is_crossed.any():
        name = frame["name"][is_crossed.idxmax()]
        table.refuse(is_crossed.to_numpy(), f"the lower limit of {name!r} is above its upper one")


def _require_limits_and_terms(table: Table, frame: pd.DataFrame) -> None:
    """Requires a limit for each constraint, and for each limit a term that holds at its time."""
    has_limit = _has_limit(frame)
    is_unlimited = ~frame["name"].isin(frame["name"][has_limit])
    if is_unlimited.any():
        name = frame["name"][is_unlimited.idxmax()]
        table.refuse(is_unlimited.to_numpy(), f"the constraint {name!r} has no limit in any of its rows")

    has_term = (frame[ID] != "") & (frame["coefficient"] != 0)
    scopes = list(zip(frame["name"], frame["freq"], frame["period"].fillna(ALWAYS), strict=True))
    scopes_with_terms = {scope for scope, is_term in zip(scopes, has_term, strict=True) if is_term}
    for row, (name, freq, period) in enumerate(scopes):
        applicable_scopes = [(name, freq, period), (name, freq, ALWAYS), (name, "", ALWAYS)]
        if has_limit[row] and scopes_with_terms.isdisjoint(applicable_scopes):
            table.refuse(row, f"the constraint {name!r} has no series with a coefficient for this limit")


def constraints_in_periods(frame: pd.DataFrame, freq: str, periods: Sequence[int]) -> Iterator[Constraint]:
    """Yields the constraints that hold in these periods of one frequency, with limits of shape `(periods,)`.

    `frame` is as `read_constraints` returns it. Dated rows add to the undated ones, or overrule them. A constraint
    whose terms differ between periods is yielded once for each set of terms, with infinite limits in the other periods.
    """
    for name, by_period in _statements(frame, freq, periods).items():
        undated = by_period.get(ALWAYS, Statement())
        limits_by_terms: dict[Terms, dict[str, Floats]] = {}
        for step, period in enumerate(periods):
            dated = by_period.get(period, Statement())
            coefficients = undated.coefficients | dated.coefficients
            limits = undated.limits | dated.limits
            terms = tuple((series, coefficient) for series, coefficient in coefficients.items() if coefficient)
            if not terms or not limits:
                continue
            if terms not in limits_by_terms:
                limits_by_terms[terms] = {
                    "lower": np.full(len(periods), -np.inf),
                    "upper": np.full(len(periods), np.inf),
                }
            for side, limit in limits.items():
                limits_by_terms[terms][side][step] = limit
        for terms, sides in limits_by_terms.items():
            yield Constraint(dict(terms), sides["lower"], sides["upper"], name)


def _statements(frame: pd.DataFrame, freq: str, periods: Sequence[int]) -> dict[str, dict[float, Statement]]:
    """Gathers the rows that bear on these periods, by the constraint's name and then by period or `ALWAYS`.

    An undated row of the finest frequency lends its term to every frequency, but not its limits.
    """
    is_undated = frame["period"].isna()
    lends_term = is_undated & (frame["freq"] == "")
    applies = (frame["freq"] == freq) & (is_undated | frame["period"].isin(periods))
    # The finest frequency, "", sorts first, so that a coarser one's terms overrule those that it lends.
    rows = frame[lends_term | applies].fillna({"period": ALWAYS}).sort_values("freq", kind="stable")

    statements: dict[str, dict[float, Statement]] = defaultdict(lambda: defaultdict(Statement))
    for row in rows.itertuples():
        statement = statements[row.name][row.period]
        if row.unique_id:
            statement.coefficients[row.unique_id] = row.coefficient
        for side, limit in (("lower", row.lower), ("upper", row.upper)):
            if row.freq == freq and not np.isnan(limit):
                statement.limits[side] = limit
    return statements


def read_constraints_at(table: Table, structure: Structure, times: pd.Index) -> list[Constraint]:
    """Reads constraints for base forecasts at these times, with limits of shape `(times,)`."""
    if table.find(*FREQ_NAMES) is not None:
        raise InputError(f"{table.name} has a column `freq`, which needs a config with `temporal`")
    distinct_times = pd.Index(times.unique())
    frame = read_constraints(table, [""] * len(table), _number_times(table, distinct_times))
    is_unknown = (structure.find(frame[ID]) < 0) & (frame[ID] != "")
    if is_unknown.any():
        row = is_unknown.idxmax()
        table.refuse(row, no_such_series(frame[ID][row], structure))
    return list(constraints_in_periods(frame, "", distinct_times.get_indexer(times).tolist()))


def _number_times(table: Table, distinct_times: pd.Index) -> Floats:
    """Gives each row a period: its time's position among `distinct_times`, or NaN if it has no time.

    Any other time gets a negative number of its own, so that rows for different times do not seem to conflict.
    """
    periods = np.full(len(table), np.nan)
    time_column = table.find(*TIME_NAMES)
    is_dated = dated_rows(table, time_column)
    if time_column is not None and is_dated.any():
        codes, stated_times = pd.factorize(read_time_index(table.only(is_dated), time_column))
        positions = distinct_times.get_indexer(stated_times)
        if (positions < 0).all():
            raise InputError(f"{table.name} has no time in common with the base forecasts")
        negative_numbers = -1 - np.arange(len(positions))
        periods[is_dated] = np.where(positions < 0, negative_numbers, positions)[codes]
    return periods
