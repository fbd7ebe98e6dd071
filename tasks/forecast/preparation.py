"""Stages the history as each cutoff saw it, and a batch for whatever base forecasts the cache lacks."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.solvers.threads import serial_blas
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast import coarser, restaging
from flowrec.tasks.forecast.families.registry import dependence_of
from flowrec.tasks.forecast.jobs import Job, digests_for, stage_jobs
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.populations import course_of, stage_populations
from flowrec.tasks.forecast.shortcut_notes import shortcut_notes
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.prepare.guard import Course, enforce
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.prepare.prepared import write_stage
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.progress import say, warn
from flowrec.tasks.run.context import Inputs
from flowrec.tasks.run.executor import Executor, call_to
from flowrec.tasks.store.arrays import write_arrays
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.tiles import has_tile, write_tile


@dataclass(frozen=True)
class Staged:
    data: dict[str, str]
    effects: str
    jobs: list[Job] = field(default_factory=list)
    # Only the run's own cutoff has the rest.
    structure: str = ""
    windows: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reconcilers: list[str] = field(default_factory=list)
    course: Course | None = None


def stage_all(plan: Plan, executor: Executor) -> Plan:
    run, config = plan.run, plan.run.config
    lacking = {folder: one for folder, one in run.inputs.tiles.items() if not has_tile(run.store, folder)}
    calls = [call_to(tile, run.inputs, block, folder) for folder, block in lacking.items()]
    run.gather(executor, calls, "blocks of history")
    found = run.gather(executor, run.calls(stage, run.cutoffs, plan, executor.workers), "cutoffs")

    final, staged = found[0], dict(zip(run.cutoffs, found, strict=True))
    say(f"As of {run.as_of}: {final.structure}")
    for note in final.notes:
        say(f"  {note}")
    enforce(config, alarms := final.course.of_history(config))
    for warning in (warnings := [*final.warnings, *alarms]):
        warn(warning)
    if len(run.windows) < run.shortcuts.windows:
        say(f"  the history has room for {len(run.windows)} of {run.shortcuts.windows} backtest windows")
    return replace(
        plan,
        jobs=sorted(
            (job for one in found for job in one.jobs), key=lambda job: not dependence_of(job.models[0]).others
        ),
        data={cutoff: one.data for cutoff, one in staged.items()},
        effects={cutoff: one.effects for cutoff, one in staged.items()},
        windows=final.windows,
        notes=final.notes,
        warnings=warnings,
        course=final.course,
        reconcilers=final.reconcilers,
    )


def tile(inputs: Inputs, block: str, folder: str) -> None:
    index = inputs.history().streams["rows"].index
    structure, rows = structure_at(inputs.config, inputs.given(), index.keys, Timeline())

    def place(keys: pd.DataFrame) -> Ints:
        if list(keys) == [ID]:
            return structure.find(keys[ID])
        return rows[index.find(keys)] if list(keys) == list(index.keys) else np.arange(len(keys))

    write_tile(inputs.store, inputs.calendar, block, folder, place)


def stage(plan: Plan, workers: int, cutoff: int) -> Staged:
    run, config, history = plan.run, plan.run.config, plan.run.inputs.history()
    if run.heavy and cutoff != run.cutoff and (kept := restaging.restore(plan, cutoff)):
        return Staged(**kept)
    timeline = plan.timeline.known_at(cutoff)
    panel = build_panel(config, run.inputs.given(), history, cutoff, timeline, run.inputs.costs())
    with serial_blas():  # for the same digits, and so the same digests, wherever it runs
        populations, effects = stage_populations(run, history, panel)
    write_stage(run, panel, populations[False].histories, timeline.changes(cutoff, config.horizon))
    wanted, data = [], {}
    for key, model in {key: one for one, key in plan.models.values()}.items():
        digests = digests_for(model, population := populations[model.adjust])
        data[key] = digest(",".join(digests))
        write_arrays(run.store, run.staged(cutoff, f"digests-{key}"), {"digest": digests})
        wanted.append((model, population, digests))
    wanted += coarser.stage_coarser(run, panel, populations[True].values)
    if run.heavy:
        restaging.keep(plan, cutoff, {"data": data, "effects": effects})
    staged = Staged(data, effects, stage_jobs(run, wanted, workers))
    if cutoff != run.cutoff:
        return staged
    return replace(
        staged,
        structure=str(panel.structure),
        windows={one: restaging.window_key(plan, one) if run.heavy else "" for one in run.windows},
        notes=[*panel.notes, *shortcut_notes(run.shortcuts, history.calendar, panel.structure)],
        warnings=populations[False].regressors.warnings,
        reconcilers=run.shortcuts.reconcilers(panel.structure),
        course=course_of(config, history, panel, populations[True].values, run.inputs.holidays()),
    )
