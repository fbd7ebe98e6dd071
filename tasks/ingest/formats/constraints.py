"""The constraints file: a row for each term, with the limits on any of a constraint's rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.constraints import Constraint
from flowrec.errors import InputError, nearest
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.series import FREQ_NAMES, read_limits, time_column
from flowrec.tasks.ingest.formats.table import Table

EXPECTED = ["name", ID, "coefficient", "lower", "upper"]


def read_constraints(table: Table, freq: Sequence[str], periods: Floats) -> pd.DataFrame:
    """Given each row's frequency and period, as `read_periods` does. A row with no id gives only limits."""
    name, factor = table.require("name", "constraint"), table.find("coefficient", "coef", "factor")
    ids = table.require(*(one for one in ID_NAMES if one != "name"))
    known = [name, ids, factor, table.find(*TIME_NAMES), table.find(*FREQ_NAMES)]
    limits = read_limits(table, known, "name, unique_id, coefficient, lower, upper, ds, freq and note")
    names = pd.Series(table.texts(name, required=False), dtype=object)
    if (blank := names == "").any():
        if blank[0]:
            table.refuse(0, "this row names no constraint")
        table.note("a row with no name continues the constraint above")
    factors = np.ones(len(table)) if factor is None else read_numbers(table, [factor])[0]
    frame = pd.DataFrame({"name": names.mask(blank).ffill(), "freq": freq, "period": periods, **limits})
    frame[ID], frame["coefficient"] = table.texts(ids, required=False), factors
    if (wrong := np.isnan(factors) & (frame[ID] != "")).any():
        table.refuse(wrong.to_numpy(), "this series has no coefficient")
    if (
        wrong := (frame[ID] == "")
        & (frame.lower.isna() & frame.upper.isna() | (factor is not None) & ~np.isnan(factors))
    ).any():
        table.refuse(wrong.to_numpy(), "this row names no series")
    _require_agreement(table, frame)
    return frame.assign(row=table.rows)


def _require_agreement(table: Table, frame: pd.DataFrame) -> None:
    group = ["name", "freq", "period"]
    for column, keys in (("lower", group), ("upper", group), ("coefficient", [*group, ID])):
        said = frame[frame[column].notna()].drop_duplicates([*keys, column])
        for row in said.index[said.duplicated(keys)][:1]:
            table.refuse(
                row, f"{frame.name[row]!r} has another `{column}` in an earlier row for the same time; keep one"
            )
    own = frame.groupby(group, dropna=False)
    if (wrong := own.lower.transform("max") > own.upper.transform("min")).any():
        table.refuse(wrong.to_numpy(), f"the lower limit of {frame.name[wrong.idxmax()]!r} is above its upper one")
    limited, counted = frame.lower.notna() | frame.upper.notna(), (frame[ID] != "") & (frame.coefficient != 0)
    if (wrong := ~frame.name.isin(frame.name[limited])).any():
        table.refuse(wrong.to_numpy(), f"the constraint {frame.name[wrong.idxmax()]!r} has no limit in any of its rows")
    places = list(zip(frame.name, frame.freq, frame.period.fillna(np.inf), strict=True))
    have = {key for key, term in zip(places, counted, strict=True) if term}
    for row, (name, freq, _) in enumerate(places):
        if limited[row] and have.isdisjoint([places[row], (name, freq, np.inf), (name, "", np.inf)]):
            table.refuse(row, f"the constraint {name!r} has no series with a coefficient for this limit")


def resolved(frame: pd.DataFrame, freq: str, periods: Sequence[int]) -> Iterator[Constraint]:
    """Those that hold in these periods, with limits for each. Dated rows add to the undated ones, or overrule them."""
    undated = frame.period.isna()
    frame = frame[(undated & (frame.freq == "")) | ((frame.freq == freq) & (undated | frame.period.isin(periods)))]
    said: dict[str, dict[float, tuple[dict[str, float], dict[int, float]]]] = {}
    for row in frame.fillna({"period": np.inf}).sort_values("freq", kind="stable").itertuples():
        terms, limits = said.setdefault(row.name, {}).setdefault(row.period, ({}, {}))
        terms |= {row.unique_id: row.coefficient} if row.unique_id else {}
        limits |= {k: x for k, x in enumerate((row.lower, row.upper)) if row.freq == freq and not np.isnan(x)}
    for name, own in said.items():
        always, variants = own.get(np.inf, ({}, {})), dict[tuple[tuple[str, float], ...], Floats]()
        for k, period in enumerate(periods):
            then = own.get(period, ({}, {}))
            terms, limits = always[0] | then[0], always[1] | then[1]
            key = tuple((series, x) for series, x in terms.items() if x)
            for side, limit in limits.items() if key else ():
                variants.setdefault(key, np.repeat([[-np.inf], [np.inf]], len(periods), axis=1))[side, k] = limit
        yield from (Constraint(dict(key), low, high, name) for key, (low, high) in variants.items())


def read_constraints_at(table: Table, structure: Structure, times: pd.Index) -> list[Constraint]:
    """With limits for each of these times."""
    if table.find(*FREQ_NAMES) is not None:
        raise InputError(f"{table.name} has a column `freq`, which needs a config with `temporal`")
    time, periods, steps = table.find(*TIME_NAMES), np.full(len(table), np.nan), pd.Index(times.unique())
    if time is not None and (dated := np.array(table.texts(time, required=False)) != "").any():
        codes, stated = pd.factorize(time_column(table.only(dated), time))
        places = steps.get_indexer(stated)
        if (places < 0).all():
            raise InputError(f"{table.name} has no time in common with the base forecasts")
        periods[dated] = np.where(places < 0, -1 - np.arange(len(places)), places)[codes]
    frame = read_constraints(table, [""] * len(table), periods)
    for row in np.flatnonzero((structure.find(frame[ID]) < 0) & (frame[ID] != ""))[:1]:
        table.refuse(
            row, f"the structure has no series {frame[ID][row]!r}{nearest(frame[ID][row], structure.ids[:20_000])}"
        )
    return list(resolved(frame, "", steps.get_indexer(times).tolist()))
