"""The leaderboard from MLflow, and the standing version's report beside it."""

from pathlib import Path

from flowrec.errors import InputError
from tasks.config.schema import Config
from tasks.export.frame import find_version
from tasks.store.files import Store
from tasks.tracking.board import Board, read_board
from tasks.tracking.track import track
from tasks.views.report.page import render


def compare(config: Config, target: Path | None) -> Board:
    version = find_version(config)
    if target and (target.is_dir() or not target.parent.is_dir()):
        raise InputError(f"cannot write {target}: it is a folder, or its folder does not exist")
    track(config)
    board = read_board(config)
    if target:
        target.write_text(render(Store.of(config), version, board), encoding="utf-8")
    return board
