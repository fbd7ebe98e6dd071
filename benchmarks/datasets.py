"""Configs for the real data sets, which the accuracy benchmark and the paper's experiments share."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

EXAMPLE = Path(__file__).parents[1] / "configs/example"
RESULTS = Path(__file__).parent / "results"
PAPER_MLFLOW = f"sqlite:///{RESULTS / 'mlflow.db'}"
# Frequency, season and horizon.
HIERARCHIES = {
    "tourism_small": ("QE", 4, 8),
    "tourism_large": ("MS", 12, 12),
    "labour": ("MS", 12, 8),
    "traffic": ("D", 7, 1),
    "wiki2": ("D", 7, 1),
}
NAMES = ("example", "metro_core", *HIERARCHIES)
GROUPED = ("orange_juice", "chicago_l", "aus_city_pairs", "pbs", "pasta")  # each says what it is in about.json
# `traffic` has no real dates, and `wiki2` no country.
COUNTRIES = {"example": "US", "metro_core": "IN", "tourism_small": "AU", "tourism_large": "AU", "labour": "AU"}
TRAFFIC_ROWS = 267  # its later rows are not real days


def settings(name: str, data: Path, folder: Path) -> dict[str, Any]:
    if name == "example":
        network, history = {"columns": ["origin", "carrier", "dest"]}, EXAMPLE / "departures.csv.gz"
        timing = ("D", 7, 7)
    elif name in GROUPED:
        about = json.loads((data / name / "about.json").read_text())
        network, history = {"groups": about["groups"]}, data / name / "history.csv.gz"
        timing = about["freq"], about["season"], about["horizon"]
    elif name.startswith("metro"):
        network, history, timing = (
            {"paths": str(data / name / "paths.csv")},
            data / name / "history.csv.gz",
            ("h", 24, 24),
        )
    else:
        network, history, timing = (
            {"matrix": str(data / name / "agg_mat.csv")},
            data / name / "data.csv",
            HIERARCHIES[name],
        )
    if name == "traffic":
        pd.read_csv(history, dtype=str, nrows=TRAFFIC_ROWS, index_col=0).to_csv(history := folder / "data.csv")
    timed = dict(zip(("freq", "season", "horizon"), timing, strict=True))
    return {"name": name, "network": network, "history": {"file": str(history)}, **timed}


def drivers(name: str, data: Path | None) -> dict[str, Any]:
    """The config's keys for the set's country and regressors."""
    if data and name in GROUPED:
        about = json.loads((data / name / "about.json").read_text())
        return {"holidays": about["country"], "regressors": {"known": about["regressors"]}}
    return {"holidays": COUNTRIES.get(name, [])}


def write_config(name: str, data: Path | None, folder: Path, file: str = "flowrec.yaml", **more: Any) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    given = settings(name, (data or Path()).resolve(), folder.resolve()) | more
    (folder / file).write_text(yaml.safe_dump(given, sort_keys=False))
    return folder / file


def origins(name: str, last: int, horizon: int) -> list[int]:
    """The cutoffs that are scored, oldest first. The newest one's horizon ends with the history."""
    count, step = {"tourism_small": (5, 2), "traffic": (10, 3), "wiki2": (10, 3)}.get(name, (5, horizon))
    return [last - horizon - step * k for k in range(count)][::-1]
