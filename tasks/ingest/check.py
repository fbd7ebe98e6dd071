"""What `flowrec check` reports: how each file was understood, and every problem. It writes nothing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.reconciliation import reconcile
from flowrec.structure import Structure, id_index
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.planning import sized_specs
from flowrec.tasks.forecast.shortcut_notes import shortcut_notes
from flowrec.tasks.ingest.ingest import staleness
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.prepare.effects.adjusting import adjust
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.guard import hold_back_on_alarm
from flowrec.tasks.prepare.holidays import holidays_by_name
from flowrec.tasks.prepare.panel import Panel, build_panel
from flowrec.tasks.prepare.regressors import regressors_at
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.prepare.total_flow import total_flow
from flowrec.tasks.progress import counted
from flowrec.tasks.reconcile.settings import constraints_on
from flowrec.tasks.run.sizing import size_run
from flowrec.tasks.run.windows import backtest_cutoffs
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import History
from flowrec.tasks.store.tiles import HistoryBySeries


@dataclass
class _Report:
    """The report so far. Its problems are noted in the reading, beside those of the files."""

    reading: Reading
    lines: list[str]
    warnings: list[str]


def check(config: Config, reading: Reading | None = None) -> tuple[list[str], list[str]]:
    """Returns the report's lines and the problems. A caller that has read the inputs already may pass them in."""
    reading = reading or read_inputs(config)
    report = _Report(reading, list(reading.notes), list(reading.warnings))
    if reading.structure:
        report.lines.append(str(reading.structure))
        if reading.history:
            _check_history(report, reading.history, reading.structure)
    _check_settings(report)
    return [*report.lines, *(f"warning: {text}" for text in report.warnings)], reading.problems


def _check_history(report: _Report, history: History, structure: Structure) -> None:
    """Reports what a run as of the history's last period would see and do."""
    reading = report.reading
    config = reading.config
    calendar = history.calendar
    periods = history.last - history.first + 1
    span = f"{calendar.text(history.first)} to {calendar.text(history.last)}"
    report.lines.append(f"History: {periods:,} periods, {span}; {reading.changes}")

    sizing = size_run(config, reading.bottom_series_count(history.last), periods)
    windows = backtest_cutoffs(config, sizing.shortcuts, calendar, history.first, history.last)
    with reading.collecting_problems():
        _check_panel(report, HistoryBySeries.of(history), history.last, windows)
    report.lines.append(f"Backtest windows: {len(windows)}")
    with reading.collecting_problems():
        reconcilers = sizing.shortcuts.reconcilers(config, structure)
        report.lines += shortcut_notes(config, sizing, calendar, sized_specs(config, sizing.shortcuts), reconcilers)

    for coarser in config.coarser(calendar, history.first):
        ending = sum(stretch.ends for stretch in coarser.stretches(history.last, config.horizon))
        report.lines.append(f"Frequency {coarser.name}: {counted(ending, 'period')} will end within the horizon")
        if config.horizon < coarser.steps_per_period:
            report.warnings.append(f"`horizon` is shorter than a period of {coarser.name}, so some runs will have none")

    if config.stale.fail:
        reading.problems += staleness(config, history)
    else:
        report.warnings += staleness(config, history)


def _check_panel(report: _Report, history: HistoryBySeries, cutoff: int, windows: list[int]) -> None:
    """Builds the panel as a run would, and checks its regressors, its bounds and its totals."""
    reading = report.reading
    config = reading.config
    panel = build_panel(config, reading.given_structure, history, cutoff, reading.timeline, reading.costs)
    report.lines += [f"  {note}" for note in panel.notes]
    regressors = regressors_at(config, history, panel, strict=True)
    reading.problems += _conflicting_bounds(reading, history, [cutoff, *reversed(windows)])
    alarms = _alarms(reading, history, panel, regressors.known)
    report.warnings += [*regressors.warnings, *alarms]
    hold_back_on_alarm(config, alarms)


def _check_settings(report: _Report) -> None:
    reading = report.reading
    config = reading.config
    lines = report.lines
    if reading.holidays:
        lines.append(f"Holidays: {quote_some(holidays_by_name(reading.holidays))}")
    elif not config.holidays and week_length(Calendar(config.freq)):
        lines.append("Hint: if these flows follow public holidays, name the country, as in `holidays: US` or `DE-BY`")
    lines.append(f"Models: {', '.join([*config.models, *config.active_combinations])}")
    lines.append(f"Reconcilers: {', '.join(config.reconcilers)}")
    lines += [f"Delivers to {target}" for target in config.deliver]
    with reading.collecting_problems():
        store = Store.of(config)
        lines.append(f"Store: {store}")
        report.warnings += store.require_atomic(try_it=False)


def _alarms(reading: Reading, history: HistoryBySeries, panel: Panel, known_regressors: dict[str, Table]) -> list[str]:
    """Asks the guard about the history. The effects are slow to estimate, so that is done only to clear an alarm."""
    config = reading.config
    holidays = reading.holidays
    alarms = total_flow(config, history, panel, panel.values, holidays).history_alarms(config)
    if not alarms or not (known_regressors or holidays):
        return alarms
    periods = np.arange(history.first, history.last + config.horizon + 1)
    adjusted = adjust(panel, history.calendar, periods, config.season, holidays, known_regressors).values
    return total_flow(config, history, panel, adjusted, holidays).history_alarms(config)


def _conflicting_bounds(reading: Reading, history: HistoryBySeries, cutoffs: list[int]) -> list[str]:
    """Returns a problem for each reconciler whose limits no coherent forecast can meet at one of these cutoffs.

    A conflict with a fixed series shows only in a run, which has that series' forecast.
    """
    config = reading.config
    # Limits that allow no flow at all cannot conflict.
    suspects = {
        name: rules
        for name, rules in reading.rules.items()
        if not rules.allow_zero and not any(f"`reconcilers.{name}`" in text for text in reading.problems)
    }
    problems = []
    for cutoff in cutoffs:
        if not suspects:
            break
        panel = build_panel(
            config, reading.given_structure, history, cutoff, reading.timeline.known_at(cutoff), reading.costs
        )
        for name, rules in list(suspects.items()):
            conflict = _conflict(rules, panel, config.horizon)
            if conflict:
                problems.append(f"`reconcilers.{name}`, as of {history.calendar.text(cutoff)}: {conflict}")
                del suspects[name]
    return problems


def _conflict(rules: Rules, panel: Panel, horizon: int) -> str:
    """Reconciles a forecast of zeros within the limits, and returns the solver's complaint, if it has one."""
    arguments = rules.arguments(panel.structure, panel.cutoff, horizon, panel.nonnegative)
    lower = arguments["lower"]
    upper = arguments["upper"]
    constraints = constraints_on(rules.constraints(panel.cutoff, horizon), panel.structure)
    # Bounds that are the same at every step have one column, and then one step tells all.
    steps = horizon if constraints else max(lower.shape[1], upper.shape[1])
    zeros = np.zeros((len(lower), steps))
    integer = rules.options.integer
    try:
        reconcile(panel.structure, zeros, lower=lower, upper=upper, constraints=constraints, integer=integer)
    except InputError as error:
        return str(error)
    return ""


def bottom_history(reading: Reading) -> pd.DataFrame:
    """Returns the bottom series as they were read, in a long frame. No absent row or empty cell is filled in."""
    assert reading.history
    cells = reading.history.streams["rows"]
    structure, key_rows = structure_at(
        reading.config, reading.given_structure, cells.keys, reading.timeline, reading.costs
    )
    cell_rows = key_rows[cells.series]
    kept = np.flatnonzero((cell_rows >= structure.n_aggregates) & ~np.isnan(cells.value))
    by_series = kept[np.argsort(cell_rows[kept], kind="stable")]
    return pd.DataFrame(
        {
            "unique_id": id_index(structure)[cell_rows[by_series]],
            "ds": reading.history.calendar.labels(cells.period[by_series]),
            "y": cells.value[by_series],
        }
    )
