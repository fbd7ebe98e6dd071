"""Tells the user which shortcuts a run takes."""

from collections.abc import Sequence

from flowrec.calendar import Calendar
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.families.family import ModelSpec
from flowrec.tasks.run.sizing import Sizing
from flowrec.tasks.run.windows import on_fixed_dates


def shortcut_notes(
    config: Config, sizing: Sizing, calendar: Calendar, models: Sequence[ModelSpec], reconcilers: Sequence[str]
) -> list[str]:
    """Returns one line that lists the shortcuts, or none if there are none. `reconcilers` are those that do run."""
    shortcuts = sizing.shortcuts
    clauses = [
        f"{model.name} is fitted to the {model.largest_series:,} largest series, and the first other model stands in"
        for model in models
        if model.largest_series
    ]
    if shortcuts.residuals:
        clauses.append(f"models keep {shortcuts.residuals:,} residuals")

    all_models = [*config.models, *config.active_combinations]
    reconciled = shortcuts.models_to_reconcile(config, all_models)
    if reconciled != all_models:
        clauses.append(f"only {' and '.join(reconciled)} {_is_or_are(reconciled)} reconciled")
    skipped = [name for name in config.reconcilers if name not in reconcilers]
    if skipped:
        clauses.append(f"{' and '.join(skipped)} would take too long, and {_is_or_are(skipped)} skipped")

    if shortcuts.windows != config.backtest.windows:
        clauses.append(f"there are {shortcuts.windows} backtest windows")
    if shortcuts.windows and on_fixed_dates(config, shortcuts, calendar):
        clauses.append("the windows lie on fixed dates")
    if config.levels and any(name in shortcuts.cut_intervals for name in reconcilers):
        clauses.append("intervals are sampled without bounds, and cut off at them")

    if not clauses:
        return []
    return [
        f"Shortcuts for {sizing.bottom_series:,} bottom series (`shortcuts: false` takes none): {'; '.join(clauses)}"
    ]


def _is_or_are(names: Sequence[str]) -> str:
    return "is" if len(names) == 1 else "are"
