"""The step `write_forecast`: finishes the chosen forecast, and writes the files of the version.

Finishing means reconciling it across time if the config has `temporal`, routing it as the events demand, and sampling
its intervals.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.structure import Structure
from flowrec.tasks.backtest.frequencies import score_frequencies
from flowrec.tasks.backtest.selection import Selection
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.forecast.preparation import Findings
from flowrec.tasks.intervals.distribution import Distribution
from flowrec.tasks.intervals.ends import sample_intervals
from flowrec.tasks.prepare.guard import hold_back_on_alarm
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.publish.cautions import beyond_limits, unheeded_changes
from flowrec.tasks.publish.periods import write_periods
from flowrec.tasks.publish.update_state import write_update_state
from flowrec.tasks.reconcile.across_time import across_time
from flowrec.tasks.reconcile.limits import limits_of, route_published
from flowrec.tasks.store.forecasts import EFFECTS, HOLIDAYS, LIMITS, Forecasts, write_forecasts
from flowrec.tasks.store.versions import FORECAST, Version
from flowrec.updates.engine import LiveState

MOST_PRICES = 1_000  # A manifest keeps this many shadow prices.
FEWEST_RECENT_PERIODS = 24  # A version keeps this much history for its report, or four horizons or seasons.


@dataclass(frozen=True)
class WrittenForecast:
    """What the user and the manifest are told of the forecast that was written."""

    structure: str  # The routed structure in words.
    events: list[str]  # The ids of the events that were applied.
    stranded: dict[str, Any]  # By path: the flow at each step that found no route or no room.
    event_notes: list[str]  # Why some events do not apply to this run.
    alarms: list[str]  # The guard's warnings about the forecast.
    warnings: list[str]
    unscored_windows: list[str]  # Why some windows were not scored across time.
    sections: dict[str, Any]  # Further sections of the manifest, by their key.


@dataclass(frozen=True)
class _Unrouted:
    """The chosen forecast with every route open."""

    base: ModelForecast  # Events change this, and the result is then reconciled again.
    values: Floats
    sections: dict[str, Any] = field(default_factory=dict)
    unscored_windows: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _DraftFiles:
    prepared: PreparedData
    draft: Version

    def write(self, name: str, structure: Structure, tables: dict[str, Floats]) -> None:
        """Writes tables that have a row for each series of this structure."""
        run = self.prepared.run
        forecasts = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, self.draft.file(name), forecasts)


def write_forecast(
    draft: Version, selection: Selection, distribution: Distribution | None, findings: Findings
) -> WrittenForecast:
    """Writes all of the draft's files but its manifest. There is no `distribution` if no intervals are wanted."""
    prepared = selection.candidates.prepared
    run = prepared.run
    model, reconciler = selection.chosen
    forecast = selection.candidates.ensemble.read(model)
    unrouted = _unrouted(selection, forecast)
    routed = route_published(prepared, reconciler, unrouted.base, unrouted.values)
    live = routed.live
    alarms = _alarms(prepared, findings, unrouted)
    hold_back_on_alarm(run.config, alarms)

    files = _DraftFiles(prepared, draft)
    sections = dict(unrouted.sections)
    sections |= _write_published(files, distribution, reconciler, unrouted.base, live)
    _write_all_pairs(files, selection, live)
    _write_context(files, findings, forecast, unrouted.base)

    warnings = unheeded_changes(live, run.cutoff, prepared.changes)
    if run.config.temporal:
        _, limit_warnings = prepared.constraints_left(run.inputs.rules(reconciler))
        warnings += limit_warnings
    free_of_limits = run.config.publish.reconciler == reconciler and reconciler != run.config.bounds_owner
    limits = limits_of(prepared) if free_of_limits else None
    if limits:  # They are kept, so that an update can warn when it breaks them too.
        files.write(LIMITS, live.structure, {"lower": limits.lower, "upper": limits.upper})
        sections["limits"] = {"shared": limits.constraints.record(), "whole": limits.integer}
        warnings += beyond_limits(reconciler, limits, live.values)

    solved = selection.scores[selection.chosen]["status"] == "solved"
    sections["updates"] = write_update_state(prepared, draft, reconciler, unrouted.base, unrouted.values, live, solved)
    return WrittenForecast(
        structure=str(live.structure),
        events=routed.applied,
        stranded=live.stranded,
        event_notes=routed.notes,
        alarms=alarms,
        warnings=warnings,
        unscored_windows=unrouted.unscored_windows,
        sections=sections,
    )


def _unrouted(selection: Selection, forecast: ModelForecast) -> _Unrouted:
    candidates = selection.candidates
    if not candidates.prepared.run.config.temporal:
        return _Unrouted(forecast, candidates.read(selection.chosen))
    _, reconciler = selection.chosen
    joint, prices = across_time(candidates.ensemble.members.training, reconciler, forecast)
    scores, unscored_windows = score_frequencies(selection)
    sections = {
        "frequencies": [asdict(score) for score in scores],
        "prices": [] if prices is None else prices[:MOST_PRICES].to_dict("records"),
    }
    # Events start from the joint answer, because it holds what the coarser frequencies know.
    return _Unrouted(replace(forecast, values=joint), joint, sections, unscored_windows)


def _alarms(prepared: PreparedData, findings: Findings, unrouted: _Unrouted) -> list[str]:
    """Asks the guard about the forecast's total, with and without the effects of holidays and regressors."""
    bottom = slice(prepared.structure.n_aggregates, None)
    ordinary = unrouted.values - unrouted.base.holidays - unrouted.base.regressors
    totals = np.abs(unrouted.values[bottom]).sum(axis=0)
    ordinary_totals = np.abs(ordinary[bottom]).sum(axis=0)
    return findings.totals.forecast_alarms(prepared.run.config, totals, ordinary_totals)


def _write_published(
    files: _DraftFiles, distribution: Distribution | None, reconciler: str, base: ModelForecast, live: LiveState
) -> dict[str, Any]:
    """Writes the forecast with its intervals at every frequency, and returns the manifest's sections about them."""
    tables = {"forecast": live.values, "base": live.base}
    samples = None
    if distribution:
        intervals = sample_intervals(distribution, reconciler, base, live)
        tables |= intervals.ends
        samples = intervals.samples
    files.write(FORECAST, live.structure, tables)
    if not files.prepared.run.config.temporal:
        return {}
    frequencies = write_periods(files.prepared, files.draft, live, samples)
    return {"temporal": frequencies, "whole": live.routing.joint_limits.integer}


def _write_all_pairs(files: _DraftFiles, selection: Selection, live: LiveState) -> None:
    """Writes every pair's forecast, under its index in the manifest's list of scores."""
    tables = {}
    for index, pair in enumerate(selection.scores):
        tables[str(index)] = live.values if pair == selection.chosen else selection.candidates.read_routed(pair)
    files.write("all.parquet", live.structure, tables)


def _write_context(files: _DraftFiles, findings: Findings, forecast: ModelForecast, base: ModelForecast) -> None:
    """Writes what explains the forecast: the recent history, the parts of each base forecast, and the holidays."""
    run = files.prepared.run
    config = run.config
    structure = files.prepared.structure
    recent_periods = max(4 * config.horizon, 4 * config.season, FEWEST_RECENT_PERIODS)
    files.write("recent.parquet", structure, {"history": findings.actuals.recent_flows()[:, -recent_periods:]})

    parts = {
        "holidays": forecast.holidays,
        "regressors": forecast.regressors,
        "ordinary": forecast.values - forecast.holidays - forecast.regressors,
    }
    if config.temporal:
        parts["across_time"] = base.values - forecast.values
    zeros = np.zeros_like(forecast.values)  # An effect that is absent is a single 0, and is written as a full table.
    files.write(EFFECTS, structure, {name: zeros + part for name, part in parts.items()})

    if config.holidays:
        holidays = [[holiday.day, holiday.name] for holiday in run.inputs.holidays()]
        run.store.write_json(files.draft.file(HOLIDAYS), holidays)
