"""A small project on disk, and the pipeline run on it in one process."""

import copy
import json
import os
import shutil
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import SERVICE_VARIABLES, STORE_VARIABLE, WEBHOOK_VARIABLE, load_config
from flowrec.tasks.export.frame import export, find_version
from flowrec.tasks.publish.update import update
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.files import Store

PATHS = {"direct": "A>B", "round": "A>C>B", "on": "A>B>D", "side": "C>D", "lone": "E>F"}
DAYS = pd.date_range("2024-01-01", periods=42)
LAST, NEXT = "2024-02-11", "2024-02-12"
CONFIG_VARIABLES = (*SERVICE_VARIABLES.values(), STORE_VARIABLE, WEBHOOK_VARIABLE)
YAML_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # the quicker one, if PyYAML was built with it


def history(seed=0, days=DAYS, names=PATHS):
    """A wide frame of weekly patterns with noise."""
    rng = np.random.default_rng(seed)
    week = 1 + 0.4 * np.sin(2 * np.pi * np.arange(len(days)) / 7)
    counts = {name: rng.poisson(30 * (k + 1) * week) + 0.0 for k, name in enumerate(names)}
    return pd.DataFrame(counts, index=pd.Index(days, name="ds"))


def flat(**values):
    """A history in which every path is constant, so that the right forecast is known."""
    return pd.DataFrame(
        {"direct": 10, "round": 2, "on": 5, "side": 3, "lone": 7} | values, index=pd.Index(DAYS, name="ds")
    )


def long(wide):
    return wide.rename_axis(columns="unique_id").stack(future_stack=True).rename("y").reset_index()


def close(source, target, id="close", **more):
    return {"id": id, "type": "remove_edge", "source": source, "target": target, **more}


def override(series, value, id="override", ds=NEXT, **more):
    return {"id": id, "type": "forecast", "series": series, "ds": ds, "value": value, **more}


class Interrupted(Executor):
    def __init__(self, before):
        self.before = before

    def step(self, work, *arguments):
        self.before.pop(work.__name__, lambda: None)()
        return work(*arguments)


class Noting(Executor):
    """Notes the name of each step that it runs."""

    def __init__(self):
        self.steps = []

    def step(self, work, *arguments):
        self.steps.append(work.__name__)
        return work(*arguments)


@lru_cache
def _loaded_config(path, content, environment):
    """`content` and `environment` are there only to tell the states of one config apart."""
    return load_config(path)


class Project:
    def __init__(self, folder, data=None, **settings):
        self.folder, self.path = Path(folder), Path(folder) / "flowrec.yaml"
        self.folder.mkdir(exist_ok=True)
        self.settings = {
            "network": {"paths": "paths.csv"},
            "history": {"file": "history.csv"},
            **{"freq": "D", "season": 7, "horizon": 3, "stale": {"after": 10**6}},
            "models": ["SeasonalNaive"],
            "reconcilers": {"flowrec": {"lower": 0}},
            "backtest": {"windows": 0},
        }
        self.set(**settings)
        self.write("paths.csv", pd.DataFrame({"path_id": list(PATHS), "nodes": list(PATHS.values())}))
        self.write("history.csv", history() if data is None else data)

    def set(self, **settings):
        self.settings = {key: value for key, value in (self.settings | settings).items() if value is not None}
        self.path.write_text(yaml.dump(self.settings, Dumper=YAML_DUMPER, sort_keys=False))
        return self

    def write(self, name, content):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=content.index.name is not None)
        (self.folder / name).write_text(content, encoding="utf-8")
        return self

    @property
    def config(self):
        """The config as it is now. It is parsed again only if the file or the environment has changed."""
        environment = tuple(os.environ.get(name) for name in CONFIG_VARIABLES)
        return _loaded_config(self.path.absolute(), self.path.read_bytes(), environment).model_copy(deep=True)

    @property
    def store(self):
        return Store.of(self.config)

    def run(self, as_of=None, **before):
        """Returns the version's manifest. `before` names steps, and what happens just before each first runs."""
        return pipeline.nightly(self.config, Interrupted(before), as_of, tracking=False).manifest(self.store)

    def backfill(self, start, end=None):
        return dict(pipeline.backfill(self.config, Executor(), start, end or start, tracking=False))

    def deliver(self, *events, name="events.jsonl"):
        lines = (event if isinstance(event, str) else json.dumps(event) for event in events)
        self.store.write(f"inbox/{name}", "".join(f"{line}\n" for line in lines).encode())

    def update(self, *events):
        if events:
            self.deliver(*events)
        return update(self.config)

    def export(self, as_of=None, everything=False, why=False, freq=None):
        return export(self.config, as_of, everything, why, freq)

    def forecast(self, as_of=None, pair=None, column="forecast"):
        """Series × time."""
        frame = self.export(as_of, pair is not None)
        frame = frame[(frame.model == pair[0]) & (frame.reconciler == pair[1])] if pair else frame
        return frame.pivot(index="unique_id", columns="ds", values=column)

    def first_step(self, **options):
        return self.forecast(**options).iloc[:, 0].round(8).to_dict()

    @property
    def manifest(self):
        return find_version(self.config).manifest(self.store)

    def copy(self, folder):
        """Returns a project in a new folder, with the same files, store and settings."""
        twin = copy.deepcopy(self)
        twin.folder = Path(shutil.copytree(self.folder, folder))
        twin.path = twin.folder / self.path.name
        return twin

    def files(self):
        return {path: path.read_bytes() for path in (self.folder / "store").rglob("*") if path.is_file()}


def restore(source, target, id="restore", **more):
    return close(source, target, id, type="restore_edge", **more)


def days(count=1, first=NEXT, **values):
    """The flat history's next days, with some paths changed."""
    index = pd.Index(pd.date_range(first, periods=count), name="ds")
    return pd.DataFrame(flat().iloc[0].to_dict() | values, index=index)
