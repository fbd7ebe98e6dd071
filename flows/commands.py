"""One function for each command. Results go to standard output, and progress to the log."""

import shutil
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from flowrec.errors import InputError, some
from flowrec.writing import write_frame
from flows import services, terminal
from flows.cron import validate_crons
from tasks.config.loading import load_config
from tasks.execution import Patient
from tasks.health.reporting import reporting
from tasks.store.files import Store, to_json
from tasks.tracking.connection import how_to_open


def init(folder: str) -> None:
    here = Path(__file__).parent
    example = next(path for path in (here / "example", here.parent / "configs/example") if path.is_dir())
    target, files = Path(folder), [path for path in example.iterdir() if path.is_file()]
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file; name a folder")
    if taken := [path.name for path in files if (target / path.name).exists()]:
        raise InputError(f"{target} already has {some(taken)}; choose another folder")
    target.mkdir(parents=True, exist_ok=True)
    for path in files:
        shutil.copyfile(path, target / path.name)
    print(f"Wrote the example to {target}. Next: flowrec run {target / 'flowrec.yaml'}")


def _target(output: str | None, config: str) -> Path | None:
    from tasks.inputs.files import require_no_input

    if output:
        require_no_input(Path(output), Path(config), load_config(config))
    return Path(output) if output else None


def check(config: str, write_history: str | None = None, cron: bool = True) -> None:
    from tasks.inputs.check import bottom_history, check
    from tasks.inputs.sources import read_inputs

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


def run(config: str, as_of: str | None) -> None:
    settings = load_config(config)
    with reporting(settings, "nightly"), services.prefect(settings):
        from flows.nightly import nightly

        version = nightly(str(Path(config).absolute()), as_of)
    print(terminal.leaderboard(Store.of(settings), version))
    print(f"MLflow: {how_to_open(settings)}")


def backfill(config: str, start: str, end: str, every: int) -> None:
    settings = load_config(config)
    with reporting(settings, "backfill"), services.prefect(settings):
        from flows.backfill import backfill

        backfill(str(Path(config).absolute()), start, end, every)
    print(f"MLflow: {how_to_open(settings)}")


def update(config: str, events: str | None) -> None:
    with reporting(settings := load_config(config), "update") as report:
        store, file = Store.of(settings), events and str(Path(events).absolute())
        if not events and not any(store.list(folder) for folder in ("inbox", "outbox", "received")):
            report.message = "no events to apply"
            print("No events to apply; nothing was published.")
        elif settings.services.prefect:
            with services.prefect(settings):
                from flows.update import update

                update(str(Path(config).absolute()), file)
        else:  # a server of our own would take longer to start than the update, and its records end with it
            from flows.updating import apply_events

            warnings.simplefilter("ignore")
            apply_events(settings, file, Patient())


def serve(config: str) -> None:
    settings, path = load_config(config), Path(config).absolute()
    check(config, cron=False)
    with services.prefect(settings, lasting=True) as revive:
        from flows.schedules import serve

        validate_crons(settings.schedule)
        serve(settings, path, revive)


def status(config: str, json: bool) -> None:
    from tasks.health.status import status

    record = status(load_config(config)).record()
    print(to_json(record).decode() if json else terminal.status(record))
    if not record["healthy"]:
        sys.exit(1)


def export(config: str, as_of: str | None, all: bool, why: bool, freq: str | None, output: str | None) -> None:
    from tasks.release.export import export

    write_frame(export(load_config(config), as_of, all, why, freq), _target(output, config))


def compare(config: str, output: str | None) -> None:
    from tasks.release.export import find_version
    from tasks.report.page import render
    from tasks.tracking.board import read_board
    from tasks.tracking.track import track

    settings = load_config(config)
    version, target = find_version(settings), _target(output, config) or settings.file("report.html")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"cannot write {target}: it is a folder, or its folder does not exist")
    track(settings)
    board = read_board(settings)
    target.write_text(render(Store.of(settings), version, board), encoding="utf-8")
    print(terminal.board(board))
    print(f"Report: {target}\nMLflow: {how_to_open(settings)}")


def prune(config: str, keep: int | None, dry_run: bool) -> None:
    from tasks.release.prune import prune

    settings = load_config(config)
    with nullcontext() if dry_run else reporting(settings, "prune"):
        print(f"{'Would remove' if dry_run else 'Removed'} {prune(settings, keep, dry_run)}.")


def reconcile(**options: Any) -> None:
    from flows.reconciling import reconcile_files

    reconcile_files(**options)
