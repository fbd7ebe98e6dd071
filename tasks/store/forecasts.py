"""A version's forecasts, and the state that the next update goes on from."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.losses import ensure_loss
from flowrec.tasks.store.arrays import read_arrays, read_structure, write_arrays, write_structure
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version
from flowrec.updates import state
from flowrec.updates.engine import LiveState, Objective

STATE = "state.parquet"
EFFECTS = "effects.parquet"  # how much of each base forecast is due to holidays and to regressors
HOLIDAYS = "holidays.json"  # each one's day since 1970, and its name
PAST = "past.parquet"  # residuals and history, for a published baseline that needs them
LIMITS = "limits.parquet"  # the bounds that a pinned reconciler is free to break
UNROUTED = "unrouted.parquet"  # a run's state before the events, if it applied any


@dataclass(frozen=True)
class Forecasts:
    """Tables of series × step by name, for the periods after a cutoff."""

    ids: list[str]
    levels: list[str]
    calendar: Calendar
    cutoff: int
    tables: dict[str, Floats] = field(default_factory=dict)

    def rows(self, ids: list[str]) -> Any:
        """The row of each id, or -1."""
        return self._index.get_indexer(ids)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids)

    @cached_property
    def tags(self) -> dict[str, Any]:
        codes, names = pd.factorize(np.array(self.levels, dtype=object))
        return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}


def write_forecasts(store: Store, name: str, forecasts: Forecasts) -> None:
    record = {"calendar": asdict(forecasts.calendar), "cutoff": forecasts.cutoff}
    write_arrays(store, name, {"unique_id": forecasts.ids, "level": forecasts.levels, **forecasts.tables}, record)


def read_forecasts(store: Store, name: str) -> Forecasts:
    tables, record = read_arrays(store, name)
    ids, levels = tables.pop("unique_id").tolist(), tables.pop("level").tolist()
    return Forecasts(ids, levels, Calendar(**record["calendar"]), record["cutoff"], tables)


def write_state(store: Store, version: Version, live: LiveState, loss: Any, name: str = STATE) -> None:
    """`loss` is as the config spells it. What no event changes is written by the run alone."""
    objective, (arrays, record) = live.objective, state.dump(live)
    if version.id == version.origin and name == STATE:
        write_structure(store, version.file("structure.parquet"), live.routing.topology.origin)
        if objective.factors is not None:
            write_arrays(store, version.file("factors.parquet"), {"factors": objective.factors})
    aim = {"structural": objective.structural, "time_limit": objective.time_limit}
    write_arrays(
        store,
        version.file(name),
        arrays,
        {**record, "loss": loss, "factors": objective.factors is not None, "objective": aim},
    )


def read_state(store: Store, version: Version, tolerance: float = 0.0, name: str = STATE) -> LiveState:
    arrays, record = read_arrays(store, version.file(name))
    factors = read_arrays(store, version.run_file("factors.parquet"))[0]["factors"] if record["factors"] else None
    aim = record["objective"]
    objective = Objective(ensure_loss(record["loss"]), aim["structural"], factors, tolerance, float(aim["time_limit"]))
    return state.load(read_structure(store, version.run_file("structure.parquet")), objective, arrays, record)
