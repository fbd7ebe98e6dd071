"""Writes a new project's files: the example, or a commented config for the user's own history."""

import os
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec.errors import InputError, quote_some
from flowrec.flows.new_project.config_text import MATRIX_FILE, config_text
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.ingest.guessing import Guess, guess
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.writing import write_frame

CONFIG_FILE = "flowrec.yaml"
MAX_SERIES_AS_COLUMNS = 5_000  # their summing matrix is written in full, and grows with the square of their number
MAX_KEYS_IN_NOTE = 9


class NewProject(NamedTuple):
    config_path: Path
    notes: list[str]  # what was guessed, and what the user still has to settle


def start_project(folder: Path, source: Path | None) -> NewProject:
    """Writes a config for the history file `source`, or else the example. It never overwrites a file."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    if source is None:
        return _copy_example(folder)
    return _write_guessed_project(folder, source)


def _copy_example(folder: Path) -> NewProject:
    files = [path for path in _example_folder().iterdir() if path.is_file()]
    _require_absent(folder, [file.name for file in files])
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    return NewProject(folder / CONFIG_FILE, [])


def _example_folder() -> Path:
    """A wheel has the example inside the package, and a clone of the repository has it beside the package."""
    package = Path(__file__).resolve().parents[1]
    if (package / "example").is_dir():
        return package / "example"
    return package.parent / "configs/example"


def _write_guessed_project(folder: Path, source: Path) -> NewProject:
    guessed = guess(source)
    _require_absent(folder, [CONFIG_FILE, MATRIX_FILE] if guessed.series else [CONFIG_FILE])
    if len(guessed.series) > MAX_SERIES_AS_COLUMNS:
        raise InputError(
            f"{source} has {len(guessed.series):,} series as columns; give each a row for each time instead"
        )
    folder.mkdir(parents=True, exist_ok=True)
    if guessed.series:
        write_frame(_summing_matrix(guessed.series), folder / MATRIX_FILE)
    history_file = os.path.relpath(source.resolve(), folder.resolve())
    config_path = folder / CONFIG_FILE
    config_path.write_text(config_text(guessed, history_file, folder.resolve().name), encoding="utf-8")
    return NewProject(config_path, _notes(guessed, config_path))


def _require_absent(folder: Path, file_names: list[str]) -> None:
    taken = [name for name in file_names if (folder / name).exists()]
    if taken:
        raise InputError(f"{folder} already has {quote_some(taken)}; choose another folder")


def _summing_matrix(series: list[str]) -> pd.DataFrame:
    """Builds the hierarchy of the series and their total, with a row for each of those and a column for each series."""
    matrix = np.vstack([np.ones(len(series), int), np.eye(len(series), dtype=int)])
    return pd.DataFrame(matrix, index=["Total", *series], columns=series).reset_index(names="unique_id")


def _notes(guessed: Guess, config_path: Path) -> list[str]:
    """Reads the history with the new config, and says what that found."""
    reading = read_inputs(load_config(config_path))
    if guessed.series:
        notes = [f"To forecast: {quote_some(guessed.series)}"]
    else:
        value = guessed.value or "the numbers under the dates"
        keys = guessed.route or guessed.groups[-1]
        notes = [f"To forecast: {quote_some([value])}", f"By: {quote_some(keys, MAX_KEYS_IN_NOTE)}"]
    if reading.structure:
        notes.append(f"{reading.structure}, {guessed.periods:,} periods of {guessed.freq}")
    notes += [f"warning: {warning}" for warning in reading.warnings]
    notes += [f"To settle: {problem}" for problem in reading.problems]
    return notes
