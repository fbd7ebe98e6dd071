"""One function for each command. Results go to standard output, and progress to the log.

Each function imports what only it needs. That keeps the quick commands quick, and it keeps Prefect from being imported
before `services` has told it where its server is.
"""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from flowrec.errors import InputError, quote_some
from flowrec.flows.printouts.leaderboards import board_text, run_text
from flowrec.flows.printouts.status import status_text
from flowrec.flows.printouts.updates import MAX_REJECTED_LINES, NOTHING_TO_APPLY, what_if_text
from flowrec.flows.printouts.versions import changes_text, versions_text
from flowrec.flows.processes import services
from flowrec.flows.processes.tracker import tracking_in_background
from flowrec.flows.schedules.cron import check_schedule, validate_crons
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.outputs import require_no_input
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import warn
from flowrec.tasks.run.executor import Patient
from flowrec.tasks.store.files import Store, to_json
from flowrec.tasks.tracking.connection import how_to_open
from flowrec.writing import write_frame

# The store's folders in which an update finds work: new events, versions that MLflow lacks, and event files that were
# taken from the inbox, but to which their writer may have added since.
FOLDERS_WITH_UPDATE_WORK = ("inbox", "outbox", "received")


def init(folder: str, source: str | None = None) -> None:
    """Writes the example, or a config with guesses at the history in `source`."""
    from flowrec.flows.new_project.files import start_project

    config_path, notes = start_project(Path(folder), Path(source) if source else None)
    for note in notes:
        print(note)
    if source:
        print(
            f"Wrote {config_path}; read its guesses, and mend those that are wrong. Next: flowrec check {config_path}"
        )
    else:
        print(f"Wrote the example to {config_path.parent}. Next: flowrec run {config_path}")


def check(config_file: str, write_history: str | None = None) -> None:
    """Prints how each input was understood, and raises with every problem if there is any."""
    config = load_config(config_file)
    history_path = _output_path(write_history, config, config_file)
    notes, problems = _check_inputs(config, history_path)
    try:
        notes += check_schedule(config)
    except InputError as error:
        problems.append(str(error))
    _print_verdict(notes, problems)


def _check_inputs(config: Config, history_path: Path | None = None) -> tuple[list[str], list[str]]:
    """Returns notes and problems. If the history could be read, it is written to `history_path`."""
    from flowrec.tasks.ingest.check import bottom_history, check
    from flowrec.tasks.ingest.sources import read_inputs

    reading = read_inputs(config)
    notes, problems = check(config, reading)
    if history_path and reading.history and reading.structure:
        write_frame(bottom_history(reading), history_path)
    return notes, problems


def _print_verdict(notes: list[str], problems: list[str]) -> None:
    print("\n".join(notes))
    if problems:
        raise InputError("\n".join(problems))
    print("No problems found.")


def run(config_file: str, as_of: str | None) -> int:
    """Publishes a forecast, prints its leaderboard, and returns the version's number."""
    config = load_config(config_file)
    with reporting(config, "nightly"), services.for_forecast_run(config):
        if config.services.uses_prefect:
            from flowrec.flows.nightly import nightly

            version = nightly(_absolute(config_file), as_of)
        else:
            from flowrec.flows.forecast_runs import run_nightly

            version = run_nightly(config, as_of)
    print(run_text(Store.of(config), version))
    print(f"MLflow: {how_to_open(config)}")
    return int(version.number)


def backfill(config_file: str, start: str, end: str, every: int) -> list[int]:
    """Publishes the as-ofs of a range that are not done yet, and returns the numbers of the new versions."""
    config = load_config(config_file)
    with reporting(config, "backfill"), services.for_forecast_run(config):
        if config.services.uses_prefect:
            from flowrec.flows.backfill import backfill

            new_versions = backfill(_absolute(config_file), start, end, every)
        else:
            from flowrec.flows.forecast_runs import run_backfill

            new_versions = run_backfill(config, start, end, every)
    print(f"MLflow: {how_to_open(config)}")
    return new_versions


def update(config_file: str, events: str | None, dry_run: bool = False, output: str | None = None) -> None:
    """Applies a file of events, or else those in the inbox. A dry run only says what they would change."""
    if output and not dry_run:
        raise InputError("--output goes with --dry-run; after an update, use `flowrec export`")
    config = load_config(config_file)
    if dry_run:
        _preview_events(config, events, _output_path(output, config, config_file, events))
        return
    warnings.simplefilter("ignore")
    if events:
        with _loading_mlflow_early(config), reporting(config, "update"):
            _apply_events(config, config_file, _absolute(events))
    else:
        _apply_inbox(config, config_file)


def _apply_inbox(config: Config, config_file: str) -> None:
    """Most passes over the inbox find nothing, and must then cost neither MLflow nor Prefect."""
    with reporting(config, "update") as report:
        store = Store.of(config)
        if any(store.list(folder) for folder in FOLDERS_WITH_UPDATE_WORK):
            with _loading_mlflow_early(config):
                _apply_events(config, config_file, None)
        elif config.deliver:  # a place may still lack the standing forecast
            _apply_events(config, config_file, None)
        else:
            report.message = "no events to apply"
            print(NOTHING_TO_APPLY)


def _loading_mlflow_early(config: Config) -> AbstractContextManager[None]:
    """Has another process load MLflow during the update, unless the update is a Prefect flow."""
    if config.services.prefect_url:
        return nullcontext()
    return tracking_in_background(config)


def _apply_events(config: Config, config_file: str, events_file: str | None) -> None:
    """Runs the update as a flow only on a Prefect server that is named.

    A server of our own would take longer to start than the update takes, and its records would end with it.
    """
    if config.services.prefect_url:
        services.connect_to_prefect(config.services.prefect_url)
        from flowrec.flows.update import update

        update(_absolute(config_file), events_file)
    else:
        from flowrec.flows.update_runs import apply_events

        apply_events(config, events_file, Patient(), show=partial(print, flush=True))


def _preview_events(config: Config, events_file: str | None, output_path: Path | None) -> None:
    from flowrec.tasks.export.workbook import write_export
    from flowrec.tasks.views.whatif import what_if

    preview = what_if(config, events_file)
    print(what_if_text(preview), flush=True)
    for warning in preview.warnings:
        warn(warning)
    if output_path:
        write_export(preview.forecast, output_path)
    if preview.rejected:
        summary = f"{len(preview.rejected):,} would be set aside"
        raise InputError("\n".join([*preview.rejected[:MAX_REJECTED_LINES], summary]))


def rollback(config_file: str, to: int) -> None:
    """Publishes the forecast of version `to` anew, and revokes the events since."""
    from flowrec.flows.update_runs import roll_back

    warnings.simplefilter("ignore")
    version, is_new = roll_back(load_config(config_file), to, Patient())
    if not is_new:
        print(f"The forecast of version {to} stands already; nothing was published.")
        return
    message = f"Published version {version.number} as of {version.as_of}, with the forecast of version {to}."
    if version.events:
        message += f" Revoked: {quote_some(revocation['event'] for revocation in version.events)}."
    print(message)


def versions(config_file: str) -> None:
    """Prints the list of published versions."""
    from flowrec.tasks.views.versions import list_versions

    print(versions_text(list_versions(load_config(config_file))))


def diff(config_file: str, first: int, second: int, output: str | None) -> None:
    """Prints the largest differences between two versions, and writes all of them to `output`."""
    from flowrec.tasks.views.versions import diff

    config = load_config(config_file)
    output_path = _output_path(output, config, config_file)
    changes = diff(config, first, second)
    print(changes_text(changes))
    if output_path:
        write_frame(changes, output_path)


def ui(config_file: str, port: int) -> None:
    """Serves the page until it is interrupted."""
    from flowrec.flows.ui.app import serve_page

    serve_page(load_config(config_file), port)


def serve(config_file: str) -> None:
    """Checks the inputs, and then runs the flows on their schedules until it is interrupted."""
    config = load_config(config_file)
    if not config.services.uses_prefect:
        raise InputError(
            "`flowrec serve` needs Prefect for its schedules, but `services.prefect` is `none`; "
            "remove that setting, or have cron start `flowrec run` and `flowrec update`"
        )
    notes, problems = _check_inputs(config)
    _print_verdict(notes, problems)
    with services.for_schedules(config) as restart_server_if_dead:
        from flowrec.flows.schedules.runner import run_schedules

        validate_crons(config.schedule)  # this imports Prefect, so it waits until here
        run_schedules(config, Path(config_file).absolute(), restart_server_if_dead)


def status(config_file: str, json: bool) -> None:
    """Prints the pipeline's health, and exits with 1 if there is a problem."""
    from flowrec.tasks.health.status import status

    record = status(load_config(config_file)).record()
    print(to_json(record).decode() if json else status_text(record))
    if not record["healthy"]:
        sys.exit(1)


def export(
    config_file: str,
    as_of: str | None,
    all: bool,
    why: bool,
    freq: str | None,
    output: str | None,
    version: int | None = None,
) -> None:
    """Writes a published forecast to `output`, or else to standard output."""
    from flowrec.tasks.export.frame import export
    from flowrec.tasks.export.workbook import write_export

    config = load_config(config_file)
    forecast = export(config, as_of, all, why, freq, version)
    write_export(forecast, _output_path(output, config, config_file))


def compare(config_file: str, output: str | None) -> None:
    """Prints the leaderboard across runs, and writes the HTML report."""
    from flowrec.tasks.tracking.comparison import compare

    config = load_config(config_file)
    report_path = _output_path(output, config, config_file) or config.file("report.html")
    print(board_text(compare(config, report_path)))
    print(f"Report: {report_path}")
    print(f"MLflow: {how_to_open(config)}")


def prune(config_file: str, keep: int | None, dry_run: bool) -> None:
    """Removes old versions, and the files that only they need."""
    from flowrec.tasks.publish.prune import prune

    config = load_config(config_file)
    if dry_run:
        print(f"Would remove {prune(config, keep, dry_run=True)}.")
        return
    with reporting(config, "prune"):
        print(f"Removed {prune(config, keep)}.")


def reconcile(**options: Any) -> None:
    """Reconciles a file of base forecasts. The options are the fields of `ReconcileArguments`."""
    from flowrec.flows.cli.reconcile import ReconcileArguments, reconcile_files

    reconcile_files(ReconcileArguments(**options))


def _absolute(file: str) -> str:
    return str(Path(file).absolute())


def _output_path(output: str | None, config: Config, *other_inputs: str | None) -> Path | None:
    """Returns the path to write to, if one is given. Raises if it is an input of the config or of `other_inputs`."""
    if not output:
        return None
    require_no_input(Path(output), config, *(Path(file) for file in other_inputs if file))
    return Path(output)
