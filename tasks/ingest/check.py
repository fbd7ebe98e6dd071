"""What `flowrec check` reports: how each file was understood, and every problem."""

from typing import Any

import numpy as np
import pandas as pd

import flowrec
from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.structure import id_index
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.populations import course_of
from flowrec.tasks.forecast.shortcut_notes import shortcut_notes
from flowrec.tasks.ingest.ingest import staleness
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.prepare.effects.adjusting import adjust
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.guard import enforce
from flowrec.tasks.prepare.holidays import by_name
from flowrec.tasks.prepare.panel import Panel, build_panel
from flowrec.tasks.prepare.regressors import regressors_at
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.progress import counted
from flowrec.tasks.reconcile.settings import on_structure
from flowrec.tasks.run.context import backtest_cutoffs
from flowrec.tasks.run.shortcuts import Shortcuts
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.tiles import BySeries


def check(config: Config, found: Reading | None = None) -> tuple[list[str], list[str]]:
    found = found or read_inputs(config)
    lines, warnings = [*found.notes, *([str(found.structure)] if found.structure else [])], list(found.warnings)
    if (history := found.history) and found.structure:
        span = f"{history.calendar.text(history.first)} to {history.calendar.text(history.last)}"
        lines.append(f"History: {history.last - history.first + 1:,} periods, {span}; {found.changes}")
        shortcuts = Shortcuts(config, found.size(history.last))
        windows = backtest_cutoffs(shortcuts, history.calendar, history.first, history.last)
        with found.noting():
            panel = build_panel(
                config, found.given, past := BySeries.of(history), history.last, found.timeline, found.costs
            )
            lines += [f"  {note}" for note in panel.notes]
            regressors = regressors_at(config, past, panel, strict=True)
            found.problems += _conflicts(found, past, [history.last, *reversed(windows)])
            warnings += [*regressors.warnings, *(alarms := _alarms(found, past, panel, regressors.known))]
            enforce(config, alarms)
        lines.append(f"Backtest windows: {len(windows)}")
        with found.noting():
            lines += shortcut_notes(shortcuts, history.calendar, found.structure)
        for one in config.coarser(history.calendar, history.first):
            count = sum(stretch.ends for stretch in one.stretches(history.last, config.horizon))
            lines.append(f"Frequency {one.name}: {counted(count, 'period')} will end within the horizon")
            if config.horizon < one.steps:
                warnings.append(f"`horizon` is shorter than a period of {one.name}, so some runs will have none")
        (found.problems if config.stale.fail else warnings).extend(staleness(config, history))
    if found.holidays:
        lines.append(f"Holidays: {some(by_name(found.holidays))}")
    elif not config.holidays and week_length(Calendar(config.freq)):
        lines.append("Hint: if these flows follow public holidays, name the country, as in `holidays: US` or `DE-BY`")
    lines.append(f"Models: {', '.join([*config.models, *config.combined])}")
    lines.append(f"Reconcilers: {', '.join(config.reconcilers)}")
    lines += [f"Delivers to {target}" for target in config.deliver]
    with found.noting():
        lines.append(f"Store: {(store := Store.of(config))}")
        warnings += store.require_atomic(try_it=False)
    return [*lines, *(f"warning: {text}" for text in warnings)], found.problems


def _alarms(found: Reading, history: BySeries, panel: Panel, known: dict[str, Table]) -> list[str]:
    config, holidays = found.config, found.holidays
    alarms = course_of(config, history, panel, panel.values, holidays).of_history(config)
    if not alarms or not (known or holidays):
        return alarms
    periods = np.arange(history.first, history.last + config.horizon + 1)
    adjusted = adjust(panel, history.calendar, periods, config.season, holidays, known).values
    return course_of(config, history, panel, adjusted, holidays).of_history(config)


def bottom_history(found: Reading) -> pd.DataFrame:
    """As it was read: no absent row or empty cell is filled in."""
    assert found.history
    cells = found.history.streams["rows"]
    structure, rows = structure_at(found.config, found.given, cells.keys, found.timeline, found.costs)
    kept = (rows[cells.series] >= structure.n_aggregates) & ~np.isnan(cells.value)
    series, period = rows[cells.series[kept]], cells.period[kept]
    order = np.argsort(series, kind="stable")
    times = found.history.calendar.labels(period[order])
    return pd.DataFrame({"unique_id": id_index(structure)[series[order]], "ds": times, "y": cells.value[kept][order]})


def _conflicts(found: Reading, history: BySeries, cutoffs: list[int]) -> list[str]:
    """Bounds that no coherent forecast can meet. Fixed series wait for a run, which has their values."""
    config, problems = found.config, []
    faulty = {name for name in found.rules if any(f"`reconcilers.{name}`" in text for text in found.problems)}
    suspects = {name: rules for name, rules in found.rules.items() if name not in faulty and not rules.allow_zero}
    for cutoff in cutoffs:
        if not suspects:
            break
        panel = build_panel(config, found.given, history, cutoff, found.timeline.known_at(cutoff), found.costs)
        for name, rules in list(suspects.items()):
            given = rules.arguments(panel.structure, cutoff, config.horizon, panel.nonnegative)
            lower, upper = given["lower"], given["upper"]
            constraints = on_structure(rules.constraints(cutoff, config.horizon), panel.structure)
            zeros = np.zeros((len(lower), config.horizon if constraints else max(lower.shape[1], upper.shape[1])))
            options: dict[str, Any] = {"constraints": constraints, "integer": rules.options.integer}
            try:
                flowrec.reconcile(panel.structure, zeros, lower=lower, upper=upper, **options)
            except InputError as error:
                problems.append(f"`reconcilers.{name}`, as of {history.calendar.text(cutoff)}: {error}")
                del suspects[name]
    return problems
