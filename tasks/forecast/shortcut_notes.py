"""The models of a run once its shortcuts are taken, and how it says what they are."""

from dataclasses import replace

from flowrec.calendar import Calendar
from flowrec.structure import Structure
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.families.family import Spec
from flowrec.tasks.run.context import anchor_day
from flowrec.tasks.run.shortcuts import Shortcuts


def sized_specs(shortcuts: Shortcuts) -> list[Spec]:
    return [
        replace(
            model,
            residuals=shortcuts.residuals or model.residuals,
            largest=None if registry.family_of(model).vectorised else shortcuts.largest(model.name),
        )
        for model in (registry.spec(shortcuts.config, name) for name in shortcuts.config.models)
    ]


def shortcut_notes(shortcuts: Shortcuts, calendar: Calendar, structure: Structure) -> list[str]:
    config, found = shortcuts.config, []
    candidates, reconcilers = [*config.models, *config.combined], shortcuts.reconcilers(structure)
    for model in (one for one in sized_specs(shortcuts) if one.largest):
        found.append(
            f"{model.name} is fitted to the {model.largest:,} largest series, and the first other model stands in"
        )
    if shortcuts.residuals:
        found.append(f"models keep {shortcuts.residuals:,} residuals")
    if (few := shortcuts.reconciled(candidates)) != candidates:
        found.append(f"only {' and '.join(few)} {'are' if few[1:] else 'is'} reconciled")
    if skipped := [name for name in config.reconcilers if name not in reconcilers]:
        found.append(f"{' and '.join(skipped)} would take too long, and {'are' if skipped[1:] else 'is'} skipped")
    if shortcuts.windows != config.backtest.windows:
        found.append(f"there are {shortcuts.windows} backtest windows")
    if shortcuts.windows and anchor_day(shortcuts, calendar):
        found.append("the windows lie on fixed dates")
    if config.levels and any(map(shortcuts.cuts_intervals, reconcilers)):
        found.append("intervals are sampled without bounds, and cut off at them")
    lead = f"Shortcuts for {shortcuts.size:,} bottom series (`shortcuts: false` takes none)"
    return [f"{lead}: {'; '.join(found)}"] if found else []
