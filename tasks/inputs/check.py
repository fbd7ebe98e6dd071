"""What `flowrec check` reports: how each file was understood, and every problem."""

import numpy as np

import flowrec
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from tasks.config.schema import Config
from tasks.history.holidays import by_name
from tasks.history.panel import build_panel
from tasks.history.regressors import regressors_at
from tasks.inputs.ingest import staleness
from tasks.inputs.reading import Reading
from tasks.inputs.sources import read_inputs
from tasks.models.effects.filters import week_length
from tasks.run import backtest_cutoffs
from tasks.store.files import Store
from tasks.store.history import History


def check(config: Config) -> tuple[list[str], list[str]]:
    found = read_inputs(config)
    lines = [*found.notes, *([str(found.structure)] if found.structure else [])]
    if (history := found.history) and found.structure:
        span = f"{history.calendar.text(history.first)} to {history.calendar.text(history.last)}"
        lines.append(f"History: {history.last - history.first + 1:,} periods, {span}; {found.changes}")
        windows = backtest_cutoffs(config, history.first, history.last)
        with found.noting():
            panel = build_panel(config, found.given, history, history.last, found.timeline, found.costs)
            lines += [f"  {note}" for note in panel.notes]
            lines += [f"warning: {text}" for text in regressors_at(config, history, panel, strict=True).warnings]
            found.problems += _conflicts(found, history, [history.last, *reversed(windows)])
        lines.append(f"Backtest windows: {len(windows)}")
        for text in staleness(config, history):
            (found.problems if config.stale.fail else lines).append(text if config.stale.fail else f"warning: {text}")
    if found.holidays:
        lines.append(f"Holidays: {some(by_name(found.holidays))}")
    elif not config.holidays and week_length(Calendar(config.freq)):
        lines.append("Hint: if these flows follow public holidays, name the country, as in `holidays: US` or `DE-BY`")
    lines.append(f"Models: {', '.join([*config.models, *config.combined])}")
    lines.append(f"Reconcilers: {', '.join(config.reconcilers)}")
    with found.noting():
        lines.append(f"Store: {Store.of(config)}")
    return lines, found.problems


def _conflicts(found: Reading, history: History, cutoffs: list[int]) -> list[str]:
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
            zeros = np.zeros(np.broadcast_shapes(lower.shape, upper.shape))
            try:
                flowrec.reconcile(panel.structure, zeros, lower=lower, upper=upper)
            except InputError as error:
                problems.append(f"`reconcilers.{name}`, as of {history.calendar.text(cutoff)}: {error}")
                del suspects[name]
    return problems
