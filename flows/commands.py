"""One function for each command. Results go to standard output, and progress to the log."""

import shutil
from pathlib import Path

from flowrec.errors import FlowRecError, InputError, some
from flowrec.writing import write_frame
from flows import services, terminal
from flows.cron import validate_cron
from tasks.config.loading import load_config
from tasks.progress import counted, say
from tasks.store.files import Store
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


def check(config: str, cron: bool = True) -> None:
    from tasks.inputs.check import check

    lines, problems = check(settings := load_config(config))
    try:
        if cron:
            validate_cron(settings.schedule.cron)
    except InputError as error:
        problems.append(str(error))
    print("\n".join(lines))
    if problems:
        raise InputError("\n".join(problems))
    print("No problems found.")


def run(config: str, as_of: str | None) -> None:
    settings = load_config(config)
    with services.prefect(settings, training=True):
        from flows.nightly import nightly

        version = nightly(str(Path(config).absolute()), as_of)
    print(terminal.leaderboard(Store.of(settings), version))
    print(f"MLflow: {how_to_open(settings)}")


def backfill(config: str, start: str, end: str, every: int) -> None:
    settings = load_config(config)
    with services.prefect(settings, training=True):
        from flows.backfill import backfill

        backfill(str(Path(config).absolute()), start, end, every)
    print(f"MLflow: {how_to_open(settings)}")


def update(config: str, events: str | None) -> None:
    settings = load_config(config)
    store = Store.of(settings)
    if events or any(store.list(folder) for folder in ("inbox", "outbox", "received")):
        with services.prefect(settings):
            from flows.update import update

            update(str(Path(config).absolute()), events and str(Path(events).absolute()))
    else:
        print("No events to apply; nothing was published.")


def serve(config: str) -> None:
    settings, path = load_config(config), Path(config).absolute()
    check(config, cron=False)
    with services.prefect(settings, lasting=True):
        from flows.schedules import serve

        serve(settings, path)


def export(config: str, as_of: str | None, all: bool, why: bool, output: str | None) -> None:
    from tasks.release.export import export

    write_frame(export(load_config(config), as_of, all, why), Path(output) if output else None)


def compare(config: str, output: str | None) -> None:
    from tasks.release.export import find_version
    from tasks.report.page import render
    from tasks.tracking.board import read_board
    from tasks.tracking.track import track

    settings = load_config(config)
    version, target = find_version(settings), Path(output) if output else settings.file("report.html")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"cannot write {target}: it is a folder, or its folder does not exist")
    track(settings)
    board = read_board(settings)
    target.write_text(render(Store.of(settings), version, board), encoding="utf-8")
    print(terminal.board(board))
    print(f"Report: {target}\nMLflow: {how_to_open(settings)}")


def prune(config: str, keep: int | None, dry_run: bool) -> None:
    from tasks.release.prune import prune

    done = prune(load_config(config), keep, dry_run)
    amount = f"{counted(done.versions, 'version')}, {counted(done.files, 'file')}, {done.megabytes:,.1f} MB"
    print(f"{'Would remove' if dry_run else 'Removed'} {amount}; {counted(done.kept, 'version')} kept.")


def reconcile(
    base: str,
    paths: str | None,
    matrix: str | None,
    loss: str,
    nonnegative: bool,
    output: str | None,
    **form: str | None,
) -> None:
    import flowrec
    from flowrec.readers.series import read_base
    from flowrec.readers.structures import read_matrix, read_paths
    from flowrec.readers.text import ReadOptions

    if form["delimiter"] and len(form["delimiter"].encode()) != 1:
        raise InputError("--delimiter must be one ASCII character")
    options = ReadOptions(**form, prefix="--")
    structure = (read_paths if paths else read_matrix)(Path(paths or matrix or ""), options)[0]
    result = flowrec.reconcile(
        structure, read_base(Path(base), structure, options), loss, lower=0 if nonnegative else None
    )
    if result.status is flowrec.Status.NOT_CONVERGED:
        raise FlowRecError("the solver did not converge, so nothing was written")
    write_frame(result.values, Path(output) if output else None)
    say(f"{structure}: {result.status}, objective {result.objective:.6g}, incoherence {result.incoherence:.1e}")
