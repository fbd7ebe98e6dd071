"""Every step from a config's files to a published version, in order, under the names that the docs use.

Each step takes the results of earlier ones and returns a frozen value. The values are small: the arrays lie in the
cache, under the keys that the values carry.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from flowrec.errors import FlowRecError
from flowrec.tasks.backtest.scores import BacktestWindow, ScoreWindow
from flowrec.tasks.backtest.selection import Selection, select
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.delivery import deliver
from flowrec.tasks.forecast.blend import WeighWindow
from flowrec.tasks.forecast.ensemble import Ensemble, build_ensemble, has_blend
from flowrec.tasks.forecast.fitting import FittedModels, drop_failed, run_jobs
from flowrec.tasks.forecast.jobs import fit, fit_global
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.forecast.planning import already_published, make_plan
from flowrec.tasks.forecast.preparation import Findings, check_history, prepare
from flowrec.tasks.forecast.training_data import TrainingData
from flowrec.tasks.ingest.ingest import ingest
from flowrec.tasks.intervals.distribution import CutoffErrors, DescribeErrors, Distribution
from flowrec.tasks.intervals.scores import IntervalScores, ScoreIntervals
from flowrec.tasks.prepare.tiling import missing_tiles, tile
from flowrec.tasks.progress import metered
from flowrec.tasks.publish.commit import drafting, publish
from flowrec.tasks.publish.forecast_files import WrittenForecast, write_forecast
from flowrec.tasks.publish.manifest import write_manifest
from flowrec.tasks.reconcile.candidates import ReconcileCutoff, ReconciledForecasts, announce_reconciling
from flowrec.tasks.run.context import Inputs, Run, start_run
from flowrec.tasks.run.executor import ClusterError, Executor, call_to
from flowrec.tasks.run.step import Runner
from flowrec.tasks.store.files import CacheLost
from flowrec.tasks.store.versions import Version
from flowrec.tasks.tracking.track import track

MOST_CACHE_LOSSES = 3  # A run starts over this often, and then gives up.


def nightly(config: Config, executor: Executor, as_of: str | None = None, tracking: bool = True) -> Version:
    """Runs one as-of, by default the history's last, and returns the version that then stands for it."""
    with _work_folder(executor.step(ingest, config, as_of)) as inputs:
        version = forecast(start_run(inputs, inputs.cutoffs[0]), executor)
    if config.deliver:
        executor.step(deliver, config)
    if tracking:
        executor.step(track, config)
    return version


def backfill(
    config: Config, executor: Executor, start: str, end: str, every: int = 1, tracking: bool = True
) -> Iterator[tuple[str, Version | FlowRecError | None]]:
    """Runs a range of as-ofs. Yields each with its version, its failure, or None if it had been done before."""
    with _work_folder(executor.step(ingest, config, end, start, every)) as inputs:
        for cutoff in metered(inputs.cutoffs, "dates", len(inputs.cutoffs)):
            run = start_run(inputs, cutoff, "backfill")
            outcome: Version | FlowRecError | None
            try:
                outcome = None if executor.step(already_published, run) else forecast(run, executor)
            except ClusterError:
                raise
            except FlowRecError as error:
                outcome = error
            yield run.as_of, outcome
            inputs.store.discard(run.work_folder)
            if tracking:
                tracking = executor.step(track, config)  # If MLflow is away, the other dates do not wait for it again.
    if config.deliver:
        executor.step(deliver, config)


def forecast(run: Run, executor: Executor) -> Version:
    """Takes one as-of from the stored inputs to a published version.

    It starts over if an update lands meanwhile, or if something that it found in the cache is lost. That is quick,
    since what is done stays cached.
    """
    losses = 0
    while True:
        try:
            version = _run_steps(Runner(run, executor))
        except CacheLost:
            losses += 1
            if losses > MOST_CACHE_LOSSES:
                raise
            continue
        if version:
            return version


def _run_steps(runner: Runner) -> Version | None:
    """Runs the steps once. The lists by cutoff have the run's own first, and then its windows."""
    executor = runner.executor
    plan = executor.step(make_plan, runner.run)
    training, findings = _prepare(runner, plan)
    fitted = _fit(runner, plan, training)
    ensembles = _weigh(runner, fitted, findings)
    candidates = _reconcile(runner, ensembles, findings)
    selection = _select(runner, candidates, fitted, findings)
    errors = _describe_errors(runner, selection)
    with drafting(plan, degraded=bool(selection.failures)) as draft:
        written, interval_scores = _write(runner, draft, selection, errors, findings)
        executor.step(write_manifest, draft, plan, findings, fitted, selection, written, interval_scores)
    return executor.step(publish, plan, draft)


def _prepare(runner: Runner, plan: Plan) -> tuple[list[TrainingData], Findings]:
    """Builds the history as each cutoff saw it, and lets the guard judge that of the run's own."""
    run = runner.run
    tiles = [call_to(tile, run.inputs, block, folder) for folder, block in missing_tiles(run.inputs).items()]
    runner.gather(tiles, "blocks of history")
    workers = runner.executor.workers
    calls = [call_to(prepare, plan, cutoff, workers).about(run.inputs.calendar.text(cutoff)) for cutoff in run.cutoffs]
    preparations = runner.gather(calls, "cutoffs")
    findings = check_history(run, preparations[0])
    return [preparation.training for preparation in preparations], findings


def _fit(runner: Runner, plan: Plan, training: list[TrainingData]) -> FittedModels:
    """Fits whatever base forecasts the cache lacks."""
    outcome = run_jobs(training, runner.executor, fit_global, fit)
    return runner.executor.step(drop_failed, plan, training, outcome)


def _weigh(runner: Runner, fitted: FittedModels, findings: Findings) -> list[Ensemble]:
    """Compares the blend's members in each window, and gives each cutoff the weights of the windows before it."""
    run = runner.run
    steps = []
    if has_blend(fitted.by_cutoff[run.cutoff]):
        steps = [WeighWindow(fitted.by_cutoff[window], findings.actuals.outcomes[window]) for window in run.windows]
    member_errors = runner.get_or_compute(steps, "windows")
    return [build_ensemble(fitted.by_cutoff[cutoff], member_errors) for cutoff in run.cutoffs]


def _reconcile(runner: Runner, ensembles: list[Ensemble], findings: Findings) -> list[ReconciledForecasts]:
    """Reconciles each model with each reconciler, at each cutoff."""
    announce_reconciling(ensembles[0], findings.reconcilers)
    steps = [ReconcileCutoff(ensemble, findings.reconcilers) for ensemble in ensembles]
    return runner.get_or_compute(steps, "cutoffs", slow=True)


def _select(
    runner: Runner, candidates: list[ReconciledForecasts], fitted: FittedModels, findings: Findings
) -> Selection:
    """Scores every pair in every window, and chooses the one to publish."""
    latest, *earlier = candidates
    windows = [BacktestWindow(window, findings.actuals.outcomes[window.prepared.cutoff]) for window in earlier]
    scores = runner.get_or_compute([ScoreWindow(window, latest) for window in windows], "windows")
    return runner.executor.step(select, latest, scores, fitted.failures)


def _describe_errors(runner: Runner, selection: Selection) -> list[CutoffErrors]:
    """Gathers what the chosen pair's intervals are calibrated on, if any are wanted."""
    if not runner.run.config.levels:
        return []
    steps = [DescribeErrors(selection.candidates, selection.chosen, None)]
    steps += [DescribeErrors(window.candidates, selection.chosen, window.outcome) for window in selection.windows]
    return runner.get_or_compute(steps, "cutoffs")


def _write(
    runner: Runner, draft: Version, selection: Selection, errors: list[CutoffErrors], findings: Findings
) -> tuple[WrittenForecast, IntervalScores | None]:
    """Writes the forecast with its intervals, and beside that tries the same intervals on the last window."""
    distribution = Distribution.at(runner.run.cutoff, errors) if errors else None
    scoring = None
    if errors and selection.windows:
        last = selection.windows[-1]
        scoring = ScoreIntervals(last, selection.chosen, Distribution.at(last.cutoff, errors))
    return runner.side_by_side(call_to(write_forecast, draft, selection, distribution, findings), scoring, "forecasts")


@contextmanager
def _work_folder(inputs: Inputs) -> Iterator[Inputs]:
    """Removes the command's scratch files when it ends."""
    try:
        yield inputs
    finally:
        inputs.store.discard(inputs.work_folder)
