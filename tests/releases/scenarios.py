"""Small projects on made-up data, whose outputs are recorded from a release and compared with the current code's.

A scenario is a generator that drives one project and yields each case's name with its outputs. The name says what
made the version:

- `run…`: a run with no event filed.
- `update…`: an update that applied events to a run's forecast.
- `replay…`: a run or a revoke that applied the filed events again.

This module also runs inside a checkout of the release, so it uses only `flows`, `tests.projects` and `internals`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import flows
from tests.projects import Project, close, long, override, restore
from tests.releases.internals import shortcuts

Cases = Iterator[tuple[str, dict]]

HORIZON = 4
DAYS = pd.date_range("2023-11-01", "2024-02-29", name="ds")
LAST_DAY = pd.Timestamp("2024-02-11")  # of the first night's history
WEEKLY_PATTERN = np.array([1.0, 0.9, 1.0, 1.1, 1.4, 1.6, 0.6])

ROUTES = {
    "direct": "A>B",
    "round": "A>C>B",
    "on": "A>B>D",
    "side": "C>D",
    "lone": "E>F",
    "far": "E>C>D",
    "late": "E>C>B",
}
PATH_SIZES = {"direct": 4000, "round": 300, "on": 45, "side": 900, "lone": 1.5, "far": 12, "late": 150}
SHOP_SIZES = {
    ("north", "tea"): 6000,
    ("north", "jam"): 40,
    ("north", "oil"): 2,
    ("south", "tea"): 700,
    ("south", "jam"): 150,
    ("south", "oil"): 15,
}
NEW_EDGE = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}

MANIFEST_KEYS = ("model", "reconciler", "windows", "weights", "held_out", "interval_scores", "failures")
# What a score holds that differs from run to run: its costs, and the id of the run that it is about.
UNREPEATABLE_KEYS = ("seconds", "peak_mb", "run")


def revoke(event_id: str) -> dict:
    return {"id": f"revoke {event_id}", "type": "revoke", "event": event_id}


def demand(rng: np.random.Generator, size: float, effect: np.ndarray | float = 1.0) -> np.ndarray:
    """Draws a count for each of `DAYS`, with a weekly pattern of its own, a wandering level and noise."""
    week = np.roll(WEEKLY_PATTERN, rng.integers(2))[DAYS.dayofweek]
    level = np.exp(np.cumsum(rng.normal(0, 0.015, len(DAYS))))
    noise = rng.lognormal(0, 0.08, len(DAYS))
    return rng.poisson(size * week * level * noise * effect).astype(float)


def path_history(last_day: pd.Timestamp = LAST_DAY) -> pd.DataFrame:
    """Returns long rows for each path, of which one starts late and two have gaps."""
    rng = np.random.default_rng(7)
    wide = pd.DataFrame({name: demand(rng, size) for name, size in PATH_SIZES.items()}, index=DAYS)
    wide.loc["2023-12-10":"2023-12-13", "round"] = np.nan
    wide.loc["2024-02-06", "side"] = np.nan
    rows = long(wide.loc[:last_day])
    before_start = (rows.unique_id == "late") & (rows.ds < "2023-12-20")
    return rows[~before_start]


def shop_history(last_day: pd.Timestamp = LAST_DAY) -> pd.DataFrame:
    """Returns sales that respond to holidays, promotions, prices and the weather, and the plans for later days."""
    rng = np.random.default_rng(11)
    is_holiday = DAYS.isin(pd.to_datetime(["2023-11-23", "2023-12-25", "2024-01-01", "2024-01-15", "2024-02-19"]))
    warmth = rng.normal(10, 3, len(DAYS)).round(1)
    frames = []
    for (shop, item), size in SHOP_SIZES.items():
        promo = (rng.random(len(DAYS)) < 0.2).astype(int)
        price = rng.choice([1.8, 2.0, 2.4], len(DAYS))
        effect = (1 + 0.6 * promo) * (2 / price) * np.where(is_holiday, 0.5, 1) * (1 + 0.01 * warmth)
        columns = {"shop": shop, "item": item, "ds": DAYS, "y": demand(rng, size, effect)}
        frames.append(pd.DataFrame(columns | {"promo": promo, "price": price, "warmth": warmth}))
    rows = pd.concat(frames, ignore_index=True)
    rows.loc[rows.ds > last_day, ["y", "warmth"]] = np.nan
    before_start = (rows.shop == "south") & (rows["item"] == "jam") & (rows.ds < "2023-11-20")
    return rows[~before_start]


def network_project(folder: Path, **settings) -> Project:
    defaults = {"horizon": HORIZON, "levels": [80, 95], "samples": 40, "backtest": {"windows": 2}}
    project = Project(folder, path_history(), **(defaults | settings))
    return project.write("paths.csv", pd.DataFrame({"path_id": list(ROUTES), "nodes": list(ROUTES.values())}))


def shop_project(folder: Path, **settings) -> Project:
    defaults = {
        "network": {"groups": [["shop"], ["item"], ["shop", "item"]]},
        "horizon": 8,  # reaches the holiday on 19 February
        "holidays": "US",
        "regressors": {"known": ["promo", "price"], "past": ["warmth"]},
        "levels": [80],
        "backtest": {"windows": 2},
    }
    return Project(folder, shop_history(), **(defaults | settings))


def columns_of(frame: pd.DataFrame) -> dict[str, list]:
    return frame.assign(ds=frame.ds.astype(str)).to_dict("list")


def forecast_outputs(project: Project) -> dict:
    """Returns the standing forecast with its intervals and explanation, and at each coarser frequency."""
    public = flows.Project(project.path)
    exports = {"why": public.export(why=True)}
    for freq in project.settings.get("temporal", []):
        exports[freq] = public.export(freq=freq)
    return {"exports": {name: columns_of(frame) for name, frame in exports.items()}}


def repeatable(score: dict) -> dict:
    return {key: value for key, value in score.items() if key not in UNREPEATABLE_KEYS}


def run_outputs(project: Project) -> dict:
    """Runs a night, and returns every pair's forecast and scores, the chosen pair and the blend's weights."""
    manifest = project.run()
    outputs = forecast_outputs(project)
    every_pair = flows.Project(project.path).export(all=True)
    outputs["exports"]["all"] = columns_of(every_pair[["unique_id", "ds", "model", "reconciler", "forecast"]])
    for key in MANIFEST_KEYS:
        outputs[key] = manifest[key]
    for key in ("scores", "live"):  # of the backtest, and of earlier nights' forecasts
        outputs[key] = [repeatable(score) for score in manifest[key]]
    return outputs


def update_outputs(project: Project, *events: dict) -> dict:
    rejected = project.update(*events).rejected
    assert not rejected
    return forecast_outputs(project)


def add_nights(project: Project, count: int, history: Callable[[pd.Timestamp], pd.DataFrame]) -> None:
    """Delivers the history up to `count` days after the first night's."""
    project.write("history.csv", history(LAST_DAY + pd.Timedelta(days=count)))


def network_defaults(folder: Path) -> Cases:
    """The default models, blend and reconcilers on a network."""
    project = network_project(folder, models=None, reconcilers=None, samples=None)
    yield "run", run_outputs(project)


def shop_defaults(folder: Path) -> Cases:
    """The default models on a grouped hierarchy with holidays and regressors, for two nights."""
    project = shop_project(folder, models=None, reconcilers=None)
    yield "run", run_outputs(project)
    add_nights(project, 1, shop_history)
    yield "run_next_night", run_outputs(project)
    yield "update_override", update_outputs(project, override("shop=south/item=tea", 1500, ds="2024-02-14"))


def network_events(folder: Path) -> Cases:
    """Each type of event on a blended forecast, with nights in between."""
    models = {"PooledLinear": {"rows": 2000}, "SeasonalNaive": {}, "WindowAverage": {"window_size": 7}}
    project = network_project(folder, models=models, combinations=["blend"])
    yield "run", run_outputs(project)
    add_nights(project, 1, path_history)
    yield "run_next_night", run_outputs(project)

    yield "update_override", update_outputs(project, override("side", 1400, ds="2024-02-16"))
    yield "update_closure", update_outputs(project, close("A", "B", effective="2024-02-14"))
    yield "update_new_edge", update_outputs(project, NEW_EDGE)
    yield "update_restore", update_outputs(project, restore("A", "B", effective="2024-02-16"))
    yield "update_exact_closure", update_outputs(project, close("E", "C", "exact", mode="exact"))

    add_nights(project, 3, path_history)
    yield "replay_next_night", run_outputs(project)
    yield "replay_revoke", update_outputs(project, revoke("exact"))


def network_reconcilers(folder: Path) -> Cases:
    """Several losses, weights and baselines, of which a bounded, constrained, integer one is published."""
    reconcilers = {
        "limited": {
            "method": "flowrec",
            "lower": 0,
            "bounds": "bounds.csv",
            "constraints": "dock.csv",
            "integer": True,
        },
        "shrink": {"method": "flowrec", "weights": "shrink", "lower": 0},
        "huber": {"method": "flowrec", "loss": "huber:5", "weights": "structural", "lower": 0},
        "cubic": {"method": "flowrec", "loss": "lp:3", "weights": "variance", "fixed": ["path:side"]},
        "mint": {"estimator": "wls_var"},
        "bu": {},
    }
    project = network_project(
        folder,
        models={"SeasonalNaive": {}, "SES": {}},
        combinations=["median"],
        reconcilers=reconcilers,
        publish={"model": "median", "reconciler": "limited"},
        samples=20,
    )
    project.write("bounds.csv", "unique_id,ds,lower,upper\nedge:A->B,,,3500\npath:far,2024-02-13,25,\n")
    project.write("dock.csv", "name,unique_id,coefficient,upper\ndock,edge:C->D,1,1300\ndock,edge:C->B,2,\n")
    yield "run", run_outputs(project)
    yield "update_closure", update_outputs(project, close("A", "B"))
    add_nights(project, 1, path_history)
    yield "replay_next_night", run_outputs(project)


def shop_weeks(folder: Path) -> Cases:
    """Days that are reconciled with weeks, from models that are adjusted for holidays and regressors."""
    models = {"PooledLinear": {"rows": 2000}, "SeasonalNaive": {"adjust": True}}
    reconcilers = {"flowrec": {"weights": "structural", "lower": 0}}
    project = shop_project(folder, models=models, reconcilers=reconcilers, temporal=["W"], samples=20)
    yield "run", run_outputs(project)
    yield "update_override", update_outputs(project, override("shop=north", 9000, ds="2024-02-14"))


@dataclass(frozen=True)
class Scenario:
    cases: Callable[[Path], Cases]
    heavy: bool = False  # takes the ways of a large run
    takes_shortcuts: bool = False  # also leaves out what a large run leaves out
    uses_lightgbm: bool = False

    def outputs(self, folder: Path, go_large, monkeypatch) -> dict[str, dict]:
        """Returns each case's outputs by its name. The last two arguments are the fixtures of those names."""
        if self.heavy:
            go_large()
        if self.takes_shortcuts:
            monkeypatch.setattr(shortcuts, "LARGE", 4)
            monkeypatch.setattr(shortcuts, "LARGEST", 3)
        return dict(self.cases(folder))


SCENARIOS = {
    "network_defaults": Scenario(network_defaults, uses_lightgbm=True),
    "shop_defaults_shortcuts": Scenario(shop_defaults, heavy=True, takes_shortcuts=True, uses_lightgbm=True),
    "network_events": Scenario(network_events),
    "network_events_heavy": Scenario(network_events, heavy=True),
    "network_reconcilers": Scenario(network_reconcilers),
    "shop_weeks": Scenario(shop_weeks),
    "shop_weeks_heavy": Scenario(shop_weeks, heavy=True),
}
