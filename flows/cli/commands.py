"""One function for each command. Results go to standard output, and progress to the log."""

import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from flowrec.errors import InputError, some
from flowrec.flows import terminal
from flowrec.flows.processes import services
from flowrec.flows.processes.workers import tracking_beside
from flowrec.flows.schedules.cron import validate_crons
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.outputs import require_no_input
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import warn
from flowrec.tasks.run.executor import Patient
from flowrec.tasks.store.files import Store, to_json
from flowrec.tasks.tracking.connection import how_to_open
from flowrec.writing import write_frame


def init(folder: str, source: str | None = None) -> None:
    from flowrec.flows.new_project import start_project

    path, notes = start_project(Path(folder), Path(source) if source else None)
    lead = (
        f"Wrote {path}; read its guesses, and mend those that are wrong."
        if source
        else f"Wrote the example to {path.parent}."
    )
    print("\n".join([*notes, f"{lead} Next: flowrec {'check' if source else 'run'} {path}"]))


def _target(output: str | None, config: str, *others: str | None) -> Path | None:
    if output:
        require_no_input(Path(output), load_config(config), *map(Path, filter(None, [config, *others])))
    return Path(output) if output else None


def check(config: str, write_history: str | None = None, cron: bool = True) -> None:
    from flowrec.tasks.ingest.check import bottom_history, check
    from flowrec.tasks.ingest.sources import read_inputs

    settings, target = load_config(config), _target(write_history, config)
    lines, problems = check(settings, found := read_inputs(settings))
    if target and found.history and found.structure:
        write_frame(bottom_history(found), target)
    try:
        if cron:
            validate_crons(settings.schedule)
    except InputError as error:
        problems.append(str(error))
    print("\n".join(lines))
    if problems:
        raise InputError("\n".join(problems))
    print("No problems found.")


def run(config: str, as_of: str | None) -> int:
    settings = load_config(config)
    with reporting(settings, "nightly"), services.prefect(settings):
        from flowrec.flows.nightly import nightly

        version = nightly(str(Path(config).absolute()), as_of)
    print(terminal.leaderboard(Store.of(settings), version))
    print(f"MLflow: {how_to_open(settings)}")
    return int(version.number)


def backfill(config: str, start: str, end: str, every: int) -> list[int]:
    settings = load_config(config)
    with reporting(settings, "backfill"), services.prefect(settings):
        from flowrec.flows.backfill import backfill

        numbers = backfill(str(Path(config).absolute()), start, end, every)
    print(f"MLflow: {how_to_open(settings)}")
    return numbers


def update(config: str, events: str | None, dry_run: bool = False, output: str | None = None) -> None:
    if dry_run:
        _what_if(config, events, _target(output, config, events))
        return
    if output:
        raise InputError("--output goes with --dry-run; after an update, use `flowrec export`")
    warnings.simplefilter("ignore")
    settings = load_config(config)
    with (
        nullcontext() if settings.services.prefect else tracking_beside(settings),
        reporting(settings, "update") as report,
    ):
        store, file = Store.of(settings), events and str(Path(events).absolute())
        if not (events or settings.deliver) and not any(
            store.list(folder) for folder in ("inbox", "outbox", "received")
        ):
            report.message = "no events to apply"
            print("No events to apply; nothing was published.")
        elif settings.services.prefect:
            with services.prefect(settings):
                from flowrec.flows.update import update

                update(str(Path(config).absolute()), file)
        else:  # a server of our own would take longer to start than the update, and its records end with it
            from flowrec.flows.operations import apply_events

            apply_events(settings, file, Patient(), partial(print, flush=True))


def _what_if(config: str, events: str | None, target: Path | None) -> None:
    from flowrec.tasks.export.workbook import write_export
    from flowrec.tasks.views.whatif import what_if

    found = what_if(load_config(config), events)
    print(terminal.what_if(found), flush=True)
    for text in found.warnings:
        warn(text)
    if target:
        write_export(found.forecast, target)
    if found.rejected:
        raise InputError("\n".join([*found.rejected[:50], f"{len(found.rejected):,} would be set aside"]))


def rollback(config: str, to: int) -> None:
    from flowrec.flows.operations import roll_back

    warnings.simplefilter("ignore")
    version, new = roll_back(load_config(config), to, Patient())
    if new:
        undone = f" Revoked: {some(one['event'] for one in version.events)}." * bool(version.events)
        print(f"Published version {version.number} as of {version.as_of}, with the forecast of version {to}.{undone}")
    else:
        print(f"The forecast of version {to} stands already; nothing was published.")


def versions(config: str) -> None:
    from flowrec.tasks.views.versions import listing

    print(terminal.versions(listing(load_config(config))))


def diff(config: str, first: int, second: int, output: str | None) -> None:
    from flowrec.tasks.views.versions import diff

    target, found = _target(output, config), diff(load_config(config), first, second)
    print(terminal.changes(found))
    if target:
        write_frame(found, target)


def ui(config: str, port: int) -> None:
    from flowrec.flows.ui.app import serve_page

    serve_page(load_config(config), port)


def serve(config: str) -> None:
    settings, path = load_config(config), Path(config).absolute()
    check(config, cron=False)
    with services.prefect(settings, lasting=True) as revive:
        from flowrec.flows.schedules.runner import serve

        validate_crons(settings.schedule)
        serve(settings, path, revive)


def status(config: str, json: bool) -> None:
    from flowrec.tasks.health.status import status

    record = status(load_config(config)).record()
    print(to_json(record).decode() if json else terminal.status(record))
    if not record["healthy"]:
        sys.exit(1)


def export(
    config: str,
    as_of: str | None,
    all: bool,
    why: bool,
    freq: str | None,
    output: str | None,
    version: int | None = None,
) -> None:
    from flowrec.tasks.export.frame import export
    from flowrec.tasks.export.workbook import write_export

    write_export(export(load_config(config), as_of, all, why, freq, version), _target(output, config))


def compare(config: str, output: str | None) -> None:
    from flowrec.tasks.tracking.comparing import compare

    settings = load_config(config)
    board = compare(settings, target := _target(output, config) or settings.file("report.html"))
    print(terminal.board(board))
    print(f"Report: {target}\nMLflow: {how_to_open(settings)}")


def prune(config: str, keep: int | None, dry_run: bool) -> None:
    from flowrec.tasks.publish.prune import prune

    settings = load_config(config)
    with nullcontext() if dry_run else reporting(settings, "prune"):
        print(f"{'Would remove' if dry_run else 'Removed'} {prune(settings, keep, dry_run)}.")


def reconcile(**options: Any) -> None:
    from flowrec.flows.cli.reconcile import reconcile_files

    reconcile_files(**options)
