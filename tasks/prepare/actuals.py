"""What really flowed, as far as the run's own cutoff knows it. Forecasts of earlier cutoffs are scored against this."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.structure import Structure
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.structures import cached_structure, rows_among
from flowrec.tasks.store.arrays import read_arrays, write_arrays


@dataclass(frozen=True)
class Outcome:
    """What followed one backtest window. Both tables are of shape (series, steps), with NaN where nothing is known."""

    run: Run
    key: Key  # This is made from the tables' content, so it stays the same on the following nights.
    structure_key: Key  # The tables' rows are the series of the run's own cutoff.

    def flows(self, structure: Structure) -> Floats:
        """Returns what the series of this structure carried over the window's horizon."""
        return self._read("flows", structure)

    def demand(self, structure: Structure) -> Floats:
        """Returns what they would have carried with every route open."""
        return self._read("demand", structure)

    @property
    def file(self) -> str:
        return self.run.scratch_file(self.key.cutoff, "outcome")

    def _read(self, column: str, structure: Structure) -> Floats:
        arrays, _ = read_arrays(self.run.store, self.file, [column])
        rows = rows_among(cached_structure(self.run.cache, self.structure_key), structure)
        unknown = (rows < 0)[:, None]
        return np.where(unknown, np.nan, arrays[column][rows])


@dataclass(frozen=True)
class Actuals:
    """The flows that the run's own cutoff knows. They lie in scratch files, since each night knows more."""

    run: Run
    outcomes: dict[int, Outcome]  # By the window's cutoff.

    def recent_flows(self) -> Floats:
        """Returns the last periods as they were delivered, of shape (series, periods)."""
        arrays, _ = read_arrays(self.run.store, _recent_file(self.run))
        return arrays["flows"]


def write_actuals(prepared: PreparedData, panel: Panel) -> Actuals:
    """Writes the recent flows and each window's outcome, from the panel of the run's own cutoff."""
    run = prepared.run
    write_arrays(run.store, _recent_file(run), {"flows": last_periods(panel.flow, run.sizing.recent_periods)})
    if not run.windows:
        return Actuals(run, {})

    # Of shape (windows, steps). These columns are negative, and so count from the panel's end.
    columns = np.add.outer(np.subtract(run.windows, run.cutoff), np.arange(run.config.horizon))

    def known_demand(values: Floats, filled: Floats) -> Floats:
        return np.where(filled[:, columns], np.nan, values[:, columns])

    flows = rowwise(lambda delivered: delivered[:, columns], panel.flow)
    demand = rowwise(known_demand, panel.values, panel.filled)
    outcomes = {}
    for index, window in enumerate(run.windows):
        tables = {"flows": flows[:, index], "demand": demand[:, index]}
        key = make_key("outcome", window, __name__, prepared.structure_key.name, *tables.values())
        outcomes[window] = Outcome(run, key, prepared.structure_key)
        write_arrays(run.store, outcomes[window].file, tables)
    return Actuals(run, outcomes)


def _recent_file(run: Run) -> str:
    return run.scratch_file(run.cutoff, "recent")
