"""Configs for the real data sets, which the accuracy benchmark and the paper's experiments share."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

CONFIGS = Path(__file__).parents[1] / "configs"
RESULTS = Path(__file__).parent / "results"
PAPER_MLFLOW = f"sqlite:///{RESULTS / 'mlflow.db'}"

Settings = dict[str, Any]  # some of a config file's keys


class Periods(NamedTuple):
    freq: str
    season: int
    horizon: int


class Origins(NamedTuple):
    count: int
    periods_apart: int


# The sets that come as a summing matrix and a wide history.
HIERARCHIES = {
    "tourism_small": Periods("QE", 4, 8),
    "tourism_large": Periods("MS", 12, 12),
    "labour": Periods("MS", 12, 8),
    "traffic": Periods("D", 7, 1),
    "wiki2": Periods("D", 7, 1),
}
# The sets that come as a long history with group columns. Each says what it is in about.json.
GROUPED = ("orange_juice", "chicago_l", "aus_city_pairs", "pbs", "pasta")
# Of the sets with no about.json. `traffic` has no real dates, and `wiki2` no country.
COUNTRIES = {"example": "US", "metro_core": "IN", "tourism_small": "AU", "tourism_large": "AU", "labour": "AU"}
TRAFFIC_ROWS = 267  # its later rows are not real days

# Any other set is scored at `USUAL_ORIGIN_COUNT` origins that lie one horizon apart.
SPECIAL_ORIGINS = {"tourism_small": Origins(5, 2), "traffic": Origins(10, 3), "wiki2": Origins(10, 3)}
USUAL_ORIGIN_COUNT = 5


def _about(name: str, data: Path) -> dict:
    return json.loads((data / name / "about.json").read_text())


def _required_settings(name: str, data: Path, folder: Path) -> Settings:
    """Returns the set's structure, history and periods. For `traffic`, it writes the real days into `folder`."""
    if name == "example":
        network = {"columns": ["origin", "carrier", "dest"]}
        history = CONFIGS / "example" / "departures.csv.gz"
        periods = Periods("D", 7, 7)
    elif name in GROUPED:
        about = _about(name, data)
        network = {"groups": about["groups"]}
        history = data / name / "history.csv.gz"
        periods = Periods(about["freq"], about["season"], about["horizon"])
    elif name.startswith("metro"):
        network = {"paths": str(data / name / "paths.csv")}
        history = data / name / "history.csv.gz"
        periods = Periods("h", 24, 24)
    else:
        network = {"matrix": str(data / name / "agg_mat.csv")}
        history = data / name / "data.csv"
        periods = HIERARCHIES[name]

    if name == "traffic":
        real_days = pd.read_csv(history, dtype=str, nrows=TRAFFIC_ROWS, index_col=0)
        history = folder / "data.csv"
        real_days.to_csv(history)
    return {"name": name, "network": network, "history": {"file": str(history)}, **periods._asdict()}


def drivers(name: str, data: Path | None) -> Settings:
    """Returns the config's keys for the set's holidays and regressors."""
    if data and name in GROUPED:
        about = _about(name, data)
        return {"holidays": about["country"], "regressors": {"known": about["regressors"]}}
    return {"holidays": COUNTRIES.get(name, [])}


def write_config(name: str, data: Path | None, folder: Path, file: str = "flowrec.yaml", **settings: Any) -> Path:
    """Writes a config for the set, with `settings` on top, and returns its path. Only `example` needs no `data`."""
    folder.mkdir(parents=True, exist_ok=True)
    required = _required_settings(name, (data or Path()).resolve(), folder.resolve())
    path = folder / file
    path.write_text(yaml.safe_dump(required | settings, sort_keys=False))
    return path


def origins(name: str, last: int, horizon: int) -> list[int]:
    """Returns the cutoffs that are scored, oldest first. The newest one's horizon ends with the period `last`."""
    count, periods_apart = SPECIAL_ORIGINS.get(name, Origins(USUAL_ORIGIN_COUNT, horizon))
    newest = last - horizon
    return [newest - periods_apart * back for back in reversed(range(count))]
