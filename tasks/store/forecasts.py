"""Reads and writes a version's forecasts, and the state that the next update goes on from."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.losses import ensure_loss
from flowrec.tasks.store.arrays import read_arrays, read_structure, write_arrays, write_structure
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version
from flowrec.updates import state
from flowrec.updates.engine import LiveState
from flowrec.updates.objective import Objective

# These files lie in a version's folder.
STATE = "state.parquet"  # the `LiveState` that the next update goes on from
UNROUTED = "unrouted.parquet"  # a run's state before the events, if it applied any
STRUCTURE = "structure.parquet"  # the structure that a run's state starts from
FACTORS = "factors.parquet"  # the objective's factors, if it has any
EFFECTS = "effects.parquet"  # how much of each base forecast is due to holidays and to regressors
HOLIDAYS = "holidays.json"  # each holiday's day since 1970, and its name
PAST = "past.parquet"  # residuals and history, for a published baseline that needs them
LIMITS = "limits.parquet"  # the bounds that a pinned reconciler is free to break


@dataclass(frozen=True)
class Forecasts:
    """Named tables of shape (series, steps), such as `forecast`, `base` and `lo-80`, for the periods after a cutoff."""

    ids: list[str]
    levels: list[str]  # the level of each series
    calendar: Calendar
    cutoff: int
    tables: dict[str, Floats] = field(default_factory=dict)

    def rows(self, ids: list[str]) -> Ints:
        """Returns the row of each id, or -1 for an id that is not here."""
        return self._index.get_indexer(ids)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids)

    @cached_property
    def rows_by_level(self) -> dict[str, Ints]:
        """Maps each level to its rows."""
        codes, names = pd.factorize(np.array(self.levels, dtype=object))
        return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}

    @property
    def periods(self) -> Ints:
        """The periods that the table `forecast` covers."""
        return self.cutoff + 1 + np.arange(self.tables["forecast"].shape[1])

    def time_text(self, step: int) -> str:
        """Returns the time of a step, counted from 0, as text."""
        return self.calendar.text(self.cutoff + 1 + step)


def write_forecasts(store: Store, name: str, forecasts: Forecasts) -> None:
    columns = {"unique_id": forecasts.ids, "level": forecasts.levels, **forecasts.tables}
    record = {"calendar": asdict(forecasts.calendar), "cutoff": forecasts.cutoff}
    write_arrays(store, name, columns, record)


def read_forecasts(store: Store, name: str) -> Forecasts:
    tables, record = read_arrays(store, name)
    ids = tables.pop("unique_id").tolist()
    levels = tables.pop("level").tolist()
    return Forecasts(ids, levels, Calendar(**record["calendar"]), record["cutoff"], tables)


def write_state(store: Store, version: Version, live: LiveState, loss: Any, name: str = STATE) -> None:
    """Writes a live state into the version's folder. `loss` is the objective's loss as the config spells it.

    No event changes the original structure or the factors, so only a run writes those, and its updates share them.
    """
    objective = live.objective
    arrays, record = state.dump(live)
    is_run = version.id == version.origin
    if is_run and name == STATE:
        write_structure(store, version.file(STRUCTURE), live.routing.topology.initial)
        if objective.factors is not None:
            write_arrays(store, version.file(FACTORS), {"factors": objective.factors})
    about_objective = {
        "loss": loss,
        "factors": objective.factors is not None,
        "objective": {"structural": objective.structural_weights, "time_limit": objective.time_limit},
    }
    write_arrays(store, version.file(name), arrays, {**record, **about_objective})


def read_state(store: Store, version: Version, tolerance: float = 0.0, name: str = STATE) -> LiveState:
    """Reads what `write_state` wrote. The objective's `tolerance` is not stored, so the caller gives it."""
    arrays, record = read_arrays(store, version.file(name))
    factors = None
    if record["factors"]:
        factor_arrays, _ = read_arrays(store, version.run_file(FACTORS))
        factors = factor_arrays["factors"]
    settings = record["objective"]
    loss = ensure_loss(record["loss"])
    objective = Objective(loss, settings["structural"], factors, tolerance, float(settings["time_limit"]))
    structure = read_structure(store, version.run_file(STRUCTURE))
    return state.load(structure, objective, arrays, record)
