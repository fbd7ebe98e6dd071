"""The step `prepare`: builds the history as one cutoff saw it, and a job for whatever forecasts the cache lacks.

A window is taken from the cache if it can be. The run's own cutoff is always built, because it also gives the actuals
and the guard's totals; and it is cached, because a later night will have it as a window.
"""

from dataclasses import asdict, dataclass

from flowrec.solvers.threads import serial_blas
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast.batching import ModelSeries, make_jobs
from flowrec.tasks.forecast.coarser import coarser_rates
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.forecast.population import Population, Populations, build_populations
from flowrec.tasks.forecast.shortcut_notes import shortcut_notes
from flowrec.tasks.forecast.training_data import CoarserData, ModelInput, TrainingData
from flowrec.tasks.prepare.actuals import Actuals, write_actuals
from flowrec.tasks.prepare.guard import TotalFlow, hold_back_on_alarm
from flowrec.tasks.prepare.panel import Panel, build_panel
from flowrec.tasks.prepare.prepared import cache_panel
from flowrec.tasks.prepare.regressors import RegressorTables, regressors_at
from flowrec.tasks.prepare.total_flow import total_flow
from flowrec.tasks.progress import say, warn
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.files import CacheLost
from flowrec.tasks.store.history import stream_digests


@dataclass(frozen=True)
class Findings:
    """What preparing the run's own cutoff showed."""

    actuals: Actuals
    totals: TotalFlow  # The guard judges the history and the forecast by these.
    reconcilers: list[str]  # Those that no shortcut skips.
    structure: str  # The structure in words.
    notes: list[str]
    warnings: list[str]
    alarms: list[str]  # The guard's warnings about the history.


@dataclass(frozen=True)
class Preparation:
    training: TrainingData
    findings: Findings | None = None  # Only the run's own cutoff has them.


def prepare(plan: Plan, cutoff: int, workers: int) -> Preparation:
    """Prepares one cutoff. The number of workers only decides into how many batches the series are divided."""
    run = plan.run
    is_window = cutoff != run.cutoff
    timeline = plan.timeline.known_at(cutoff)
    key = _preparation_key(plan, cutoff, timeline)
    if is_window:
        cached = _cached_window(plan, key)
        if cached:
            return Preparation(cached)

    inputs = run.inputs
    panel = build_panel(run.config, inputs.given_structure(), inputs.history(), cutoff, timeline, inputs.costs())
    # One thread gives the same digits wherever this runs, and so the same digests.
    with serial_blas():
        regressors = regressors_at(run.config, inputs.history(), panel, strict=not is_window)
        populations = build_populations(run, panel, regressors)

    training = _training_data(plan, timeline, panel, populations, workers)
    run.cache.write(key, record=training.to_record())
    if is_window:
        return Preparation(training)
    return Preparation(training, _findings(plan, training, panel, populations))


def check_history(run: Run, preparation: Preparation) -> Findings:
    """Tells the user what the run's own cutoff showed, and stops the run if the guard holds it back."""
    findings = preparation.findings
    assert findings
    say(f"As of {run.as_of}: {findings.structure}")
    for note in findings.notes:
        say(f"  {note}")
    hold_back_on_alarm(run.config, findings.alarms)
    for warning in (*findings.warnings, *findings.alarms):
        warn(warning)
    if len(run.windows) < run.shortcuts.windows:
        say(f"  the history has room for {len(run.windows)} of {run.shortcuts.windows} backtest windows")
    return findings


def _preparation_key(plan: Plan, cutoff: int, timeline: Timeline) -> Key:
    """Makes the key of a cutoff's `TrainingData` from all that the cutoff may see, without reading its history."""
    run = plan.run
    history = run.inputs.history()
    # Later events count too where the history names its series by id, since they give such an id its route.
    path_names = None if run.config.network.keys else timeline.names_key
    return make_key(
        "preparation",
        cutoff,
        __name__,
        stream_digests(run.config, history.indexes, cutoff),
        [history.first, history.categories, asdict(history.calendar)],
        [timeline.content_key, path_names],
        [run.inputs.settings_key, run.sizing.recent_periods],
        [[model.name, model.key, model.spec.largest_series] for model in plan.every_model],
    )


def _cached_window(plan: Plan, key: Key) -> TrainingData | None:
    """Returns a window's data if the cache has all of it, and every base forecast too."""
    cache = plan.run.cache
    record = cache.find(key)
    if record is None:
        return None
    training = TrainingData.from_record(plan, key.cutoff, record)
    entries = [*training.prepared.entries(), *(coarser.profile_key for coarser in training.coarser)]
    if not all(cache.has(entry) for entry in entries):
        return None

    try:
        all_fitted = all(training.forecasts_of(model).needs_no_fit().all() for model in training.every_model)
    except CacheLost:
        return None
    return training if all_fitted else None


def _training_data(
    plan: Plan, timeline: Timeline, panel: Panel, populations: Populations, workers: int
) -> TrainingData:
    """Writes the panel and each model's list of series to the cache, and makes the jobs."""
    run = plan.run
    changes = timeline.changes(panel.cutoff, run.config.horizon)
    prepared = cache_panel(run, panel, populations.plain.history_digests, populations.effects, changes)
    wanted = [ModelSeries.of(model, populations.seen_by(model)) for model in plan.models.values()]
    model_inputs = _cache_digests(run, panel.cutoff, wanted)

    coarser_data = []
    for coarser, models in zip(run.inputs.coarser, plan.coarser_models, strict=True):
        rates = coarser_rates(run.config, coarser, panel.cutoff, populations.adjusted.values)
        profile_key = make_key("profile", panel.cutoff, __name__, rates.profile, rates.long_enough)
        run.cache.write(profile_key, {"profile": rates.profile, "long_enough": rates.long_enough})
        coarser_series = []
        if rates.long_enough.any():
            population = Population(panel, coarser.calendar, rates.values, RegressorTables())
            coarser_series = [ModelSeries.of(model, population) for model in models.values()]
        coarser_data.append(CoarserData(profile_key, _cache_digests(run, panel.cutoff, coarser_series)))
        wanted += coarser_series

    jobs = make_jobs(prepared, wanted, workers)
    return TrainingData(prepared, model_inputs, coarser_data, tuple(jobs))


def _cache_digests(run: Run, cutoff: int, wanted: list[ModelSeries]) -> list[ModelInput]:
    """Writes each model's list of digests. Models that see the same series share one entry."""
    model_inputs: list[ModelInput] = []
    for series in wanted:
        key = make_key("series", cutoff, __name__, ",".join(series.digests))
        if all(earlier.series_key != key for earlier in model_inputs):
            run.cache.write(key, {"digest": series.digests})
        model_inputs.append(ModelInput(series.model, key))
    return model_inputs


def _findings(plan: Plan, training: TrainingData, panel: Panel, populations: Populations) -> Findings:
    run = plan.run
    config = run.config
    history = run.inputs.history()
    reconcilers = run.shortcuts.reconcilers(config, panel.structure)
    specs = [model.spec for model in plan.models.values()]
    totals = total_flow(config, history, panel, populations.adjusted.values, run.inputs.holidays())
    return Findings(
        actuals=write_actuals(training.prepared, panel),
        totals=totals,
        reconcilers=reconcilers,
        structure=str(panel.structure),
        notes=[*panel.notes, *shortcut_notes(config, run.sizing, history.calendar, specs, reconcilers)],
        warnings=populations.plain.regressors.warnings,
        alarms=totals.history_alarms(config),
    )
