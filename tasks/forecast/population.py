"""All series of one cutoff as a model sees them, and the digest under which each one's forecast is cached.

A series' digest covers what the family says that its forecast depends on, and nothing else. So identical series are
fitted once, and a correction refits only what it touches.
"""

import hashlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.blocks import Table, blocks, by_blocks, rowwise
from flowrec.calendar import Calendar
from flowrec.tasks.forecast.cached_forecasts import LEFT_OUT
from flowrec.tasks.forecast.families.family import Dependence
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.prepare.averages import mean_volumes
from flowrec.tasks.prepare.effects.adjusting import Effects, adjust
from flowrec.tasks.prepare.holidays import holiday_counts
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.regressors import RegressorTables
from flowrec.tasks.prepare.tables import sum_over_blocks
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.structures import remembered_digest
from flowrec.tasks.store.files import digest

SIZE_PERIODS = 200  # A series counts as large by its flow in this many last periods.

# Models get these columns beside the user's known regressors.
HOLIDAYS = "(holidays)"
HOLIDAY_EFFECT = "(effect of holidays)"
REGRESSOR_EFFECT = "(effect of regressors)"


class Population:
    """A table of series with their regressors. The rows are those of the panel's structure."""

    def __init__(self, panel: Panel, calendar: Calendar, values: Table, regressors: RegressorTables) -> None:
        self.panel = panel
        self.calendar = calendar
        self.values = values  # Of shape (series, periods), with NaN before a series starts.
        self.regressors = regressors
        self.starts: Ints = rowwise(lambda block: np.isnan(block).argmin(axis=1), values)
        self._digests: dict[Dependence, list[str]] = {}

    @cached_property
    def history_digests(self) -> list[str]:
        """Returns a digest of each series' own history."""
        return self._row_digests(self.values)

    def known_regressors(self, dependence: Dependence) -> dict[str, Table]:
        return self.regressors.known if dependence.known_regressors else {}

    def past_regressors(self, dependence: Dependence) -> dict[str, Table]:
        return self.regressors.past if dependence.past_regressors else {}

    def digests_for(self, model: Model) -> list[str]:
        """Returns the digest under which each series' forecast is cached, or `LEFT_OUT` if it is not to be fitted."""
        digests = self._shared_digests(replace(model.dependence, seed=False))  # The seed is in the model's key.
        if not model.spec.largest_series:
            return digests
        largest_only = [LEFT_OUT] * len(digests)
        for row in self._largest_rows(model.spec.largest_series).tolist():
            largest_only[row] = digests[row]
        return largest_only

    def _largest_rows(self, count: int) -> Ints:
        sizes = rowwise(lambda block: mean_volumes(block[:, -SIZE_PERIODS:]), self.values)
        return np.argsort(-sizes, kind="stable")[:count]

    def _shared_digests(self, dependence: Dependence) -> list[str]:
        """Computes the digests once for all models with the same dependence."""
        if dependence not in self._digests:
            if dependence.other_series and dependence.labels:
                self._digests[dependence] = self._digests_by_row_number(dependence)
            else:
                self._digests[dependence] = self._digests_by_content(dependence)
        return self._digests[dependence]

    def _digests_by_row_number(self, dependence: Dependence) -> list[str]:
        """Appends each row's number to one digest of everything, on which each of these forecasts depends."""
        regressors = {name: by_blocks(digest, table) for name, table in self._regressor_tables(dependence).items()}
        groups = ["\n".join(map(repr, [name, *labels])) for name, labels in self.panel.groups.items()]
        calendar = asdict(self.calendar) if dependence.times else None
        structure = remembered_digest(self.panel.structure)
        everything = digest(calendar, structure, "".join(self.history_digests), regressors, groups)
        return [f"{everything}{row}" for row in range(len(self.values))]

    def _digests_by_content(self, dependence: Dependence) -> list[str]:
        """Extends the digest of each series' history by whatever else its forecast depends on."""
        digests = self.history_digests
        regressors = self._regressor_tables(dependence)
        if regressors:
            regressor_digests = [self._row_digests(table) for table in regressors.values()]
            digests = [digest(list(regressors), row) for row in zip(digests, *regressor_digests, strict=True)]
        if dependence.labels:
            structure = self.panel.structure
            groups = self.panel.groups.to_numpy().tolist()
            digests = [digest(row) for row in zip(digests, structure.ids, structure.levels, groups, strict=True)]

        common_to_all: list[object] = []
        if dependence.times:
            common_to_all.append(asdict(self.calendar))
        if dependence.other_series:
            common_to_all.append(sorted(set(digests)))
        if not common_to_all:
            return digests
        prefix = digest(*common_to_all)[:12]
        return [prefix + series_digest for series_digest in digests]

    def _regressor_tables(self, dependence: Dependence) -> dict[str, Table]:
        known = {f"known:{name}": table for name, table in self.known_regressors(dependence).items()}
        past = {f"past:{name}": table for name, table in self.past_regressors(dependence).items()}
        return known | past

    def _row_digests(self, table: Table) -> list[str]:
        digests = []
        for rows in blocks(*table.shape):
            digests += _digests_from_starts(table[rows], self.starts[rows])
        return digests


def _digests_from_starts(block: Floats, starts: Ints) -> list[str]:
    block = block + 0.0  # This turns -0.0 into 0.0, whose bytes differ.
    rows = zip(block, starts.tolist(), strict=True)
    return [hashlib.sha256(row[start:] if start else row).hexdigest()[:32] for row, start in rows]


@dataclass(frozen=True)
class Populations:
    """The two forms in which models may see a cutoff's series. They are the same if there are no effects."""

    plain: Population
    adjusted: Population  # Here the effects of holidays and known regressors are taken out.
    effects: Effects | None  # Over the horizon, where they are put back into an adjusted model's forecast.

    def seen_by(self, model: Model) -> Population:
        return self.adjusted if model.spec.adjust else self.plain


def build_populations(run: Run, panel: Panel, regressors: RegressorTables) -> Populations:
    """Estimates the effects of holidays and known regressors, and gives each form of the series its regressors."""
    config = run.config
    history = run.inputs.history()
    calendar = history.calendar
    holidays = run.inputs.holidays()
    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)

    plain_columns: dict[str, Table] = dict(regressors.known)
    if holidays:
        counts = holiday_counts(holidays, calendar, periods)
        if counts.any():
            plain_columns[HOLIDAYS] = np.broadcast_to(counts, (len(panel.values), len(counts)))
    plain = Population(panel, calendar, panel.values, replace(regressors, known=plain_columns))
    if not plain_columns:
        return Populations(plain, plain, None)

    adjustment = adjust(panel, calendar, periods, config.season, holidays, regressors.known)
    effect_columns = {HOLIDAY_EFFECT: adjustment.holidays, REGRESSOR_EFFECT: adjustment.regressors}
    nonzero_effects = {name: table for name, table in effect_columns.items() if sum_over_blocks(np.any, table)}
    adjusted_regressors = replace(regressors, known=regressors.known | nonzero_effects)
    adjusted = Population(panel, calendar, adjustment.values, adjusted_regressors)
    return Populations(plain, adjusted, adjustment.ahead)
