"""Does the work of `flowrec compare`: reads the leaderboard from MLflow, and writes a report that includes it."""

from pathlib import Path

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.store.files import Store
from flowrec.tasks.tracking.board import Board, read_board
from flowrec.tasks.tracking.track import track
from flowrec.tasks.views.report.page import render


def compare(config: Config, target: Path | None) -> Board:
    """Brings MLflow up to date and returns its leaderboard. `target` gets the standing version's HTML report."""
    version = find_version(config)
    if target and (target.is_dir() or not target.parent.is_dir()):
        raise InputError(f"cannot write {target}: it is a folder, or its folder does not exist")
    track(config)
    board = read_board(config)
    if target:
        target.write_text(render(Store.of(config), version, board), encoding="utf-8")
    return board
