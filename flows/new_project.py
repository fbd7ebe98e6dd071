"""A new project's files: the example, or a commented config for the user's own history."""

import json
import os
import re
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.ingest.guessing import Guess, guess
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.writing import write_frame

MOST_COLUMNS = 5_000  # of series, for which a matrix is written


def start_project(folder: Path, source: Path | None) -> tuple[Path, list[str]]:
    """The config's place, and what the user should know."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    here, path = Path(__file__).resolve().parent, folder / "flowrec.yaml"
    example = next(one for one in (here / "example", here.parent / "configs/example") if one.is_dir())
    found, files = source and guess(source), [one for one in example.iterdir() if one.is_file()]
    names = [path.name, *["matrix.csv"] * bool(found.series)] if found else [one.name for one in files]
    if taken := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder} already has {some(taken)}; choose another folder")
    if found and len(found.series) > MOST_COLUMNS:
        raise InputError(f"{source} has {len(found.series):,} series as columns; give each a row for each time instead")
    folder.mkdir(parents=True, exist_ok=True)
    if not (source and found):
        for file in files:
            shutil.copyfile(file, folder / file.name)
        return path, []
    if found.series:
        matrix = np.vstack([np.ones(len(found.series), int), np.eye(len(found.series), dtype=int)])
        write_frame(
            pd.DataFrame(matrix, ["Total", *found.series], found.series).reset_index(names="unique_id"),
            folder / "matrix.csv",
        )
    lines = _config(found, os.path.relpath(source.resolve(), folder.resolve()), folder.resolve().name)
    path.write_text(
        "\n".join(f"{key:42}  # {' '.join(why.split())}" if why else key for key, why in lines) + "\n", encoding="utf-8"
    )
    reading = read_inputs(load_config(path))
    notes = [f"To forecast: {some(found.series or [found.value or 'the numbers under the dates'])}"]
    notes += [f"By: {some(found.route or found.groups[-1], 9)}"] if not found.series else []
    notes += [f"{reading.structure}, {found.periods:,} periods of {found.freq}"] * bool(reading.structure)
    return path, [
        *notes,
        *(f"warning: {text}" for text in reading.warnings),
        *(f"To settle: {text}" for text in reading.problems),
    ]


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    bare = re.fullmatch(r"(?!(?i:null|true|false)$)([^\W\d]|\.\./)[\w./-]*", str(value))
    return str(value) if bare else json.dumps(value, ensure_ascii=False)


def _config(found: Guess, file: str, name: str) -> list[tuple[str, str]]:
    """Each line, and its comment."""
    season, horizon = _rhythm(Calendar(found.freq), found.periods)
    lines = [("# Guesses to read and mend. Paths are relative to this file; docs/config.md has every key.", "")]
    lines += [
        (f"name: {_yaml(name or 'flowrec')}", ""),
        ("history:", ""),
        (f"  file: {_yaml(file)}", "or a glob such as drops/*.csv"),
    ]
    if found.time:
        lines.append((f"  time: {_yaml(found.time)}", ""))
    if found.value:
        others = f"; or perhaps {some(found.other_values, 3)}" * bool(found.other_values)
        lines.append((f"  value: {_yaml(found.value)}", f"what is forecast{others}"))
    if found.roll_up:
        lines.append(("  roll_up: true", "the rows have times of day, and are summed into days"))
    if found.series and found.unused:
        lines.append(("  unknown: ignore", "the other columns"))
    lines.append(("network:", ""))
    if found.series:
        lines.append(("  matrix: matrix.csv", "a series for each column, and their total; add rows for groups"))
    elif found.route:
        lines.append((f"  columns: {_yaml(found.route)}", "each row's path, from its start to its end"))
    else:
        lines += [
            ("  groups:", "the levels to sum by; the total is implied"),
            *((f"    - {_yaml(one)}", "") for one in found.groups),
        ]
    if found.unused:
        lines.append((f"  # Not used: {some(found.unused)}", ""))
    lines += [
        (f"freq: {_yaml(found.freq)}", "from the spacing of the times"),
        (f"season: {season}", "periods until the pattern repeats"),
        (f"horizon: {horizon}", "periods to forecast"),
        ("levels: [80, 95]", "intervals"),
    ]
    if found.last and found.last < time.time() - 400 * DAY:
        lines.append(("stale: {after: 100000}", "this history ended long ago; remove the line for live data"))
    if found.freq != 1:
        lines.append(("# holidays: US", "if the flows follow public holidays; or a region such as DE-BY"))
    if found.drivers:
        lines.append((f"# regressors: {{known: {_yaml(found.drivers)}}}", "if the file also has their future values"))
    return [*lines, ("# deliver: [{file: plan.xlsx}]", "written after each new forecast")]


def _rhythm(calendar: Calendar, periods: int) -> tuple[int, int]:
    """The season, if the history has it twice, and a horizon that it can bear."""
    unit, step = calendar.unit, calendar.step
    usual = {
        "second": DAY // step,
        "day": 7 if step == 1 else 364 // step,
        "weekday": 5,
        "month": 12 // step,
        "step": 1,
    }
    season = max(usual[unit], 1)
    horizon = {"second": season, "day": 14 if step == 1 else 8, "weekday": 10}.get(unit, max(season, 3))
    return season if periods >= 2 * season else 1, max(min(horizon, periods // 4), 1)
