"""A small network with noisy, weekly flows, what its forecasts should be, and first runs that tests share.

The default model repeats the last week, so the right forecast can be read off the history. No two days are alike, so a
flow that lands on the wrong path or step, or counts twice, gives another number.
"""

import json
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from tests.projects import DAYS, PATHS, Project, flat, history

DETOUR = "A>C>D"  # the path that `on` takes while the edge from A to B is closed
DOCK = "name,unique_id,coefficient,upper\ndock,edge:C->B,2,420\ndock,edge:C->D,1,\n"  # a file of constraints
WEEK = pd.Timedelta(days=7)
DEMAND = history(seed=1, days=pd.date_range(DAYS[0], periods=len(DAYS) + 120))
PAST = DEMAND[: len(DAYS)]


def metered(flows):
    """Adds meters on a node and an edge, which read well above and below what their paths carry."""
    noise = np.random.default_rng(2).normal(0, 6, (2, len(DEMAND))).round()
    node_error, edge_error = (pd.Series(errors, DEMAND.index)[flows.index] for errors in noise)
    through_c = flows["round"] + flows["side"] + flows.get(DETOUR, 0)
    return flows.assign(**{"node:C": through_c + 50 + node_error, "edge:E->F": flows["lone"] - 30 + edge_error})


HISTORIES = {"noisy": PAST, "metered": metered(PAST), "flat": flat()}


def next_days(count):
    """Returns the demand of the days after the first night's history."""
    return DEMAND[len(PAST) : len(PAST) + count]


def ahead(nights=0, flows=DEMAND, steps=3):
    """Returns the seasonal naive forecast, day × path, after this many nights have passed since the first."""
    days = pd.date_range(DAYS[-1] + pd.Timedelta(days=nights + 1), periods=steps)
    return flows.loc[days - WEEK].set_axis(days)


def without_a_to_b(flows, on_days=slice(None)):
    """Returns where these flows go if the edge from A to B is closed, on some of their days or on all."""
    moved = pd.DataFrame(0.0, flows.index, ["direct", "on"])
    moved.iloc[on_days] = flows[["direct", "on"]].iloc[on_days]
    routed = flows.assign(**{DETOUR: moved["on"]})
    routed["round"] += moved["direct"]
    routed[["direct", "on"]] -= moved
    return routed


def path_flows(project, **options):
    """Returns the published forecast as day × path, with the paths under their bare names."""
    return project.forecast(**options).filter(like="path:", axis=0).rename(lambda series: series[5:]).T


def assert_flows(project, expected, **options):
    """A path that only one side has must carry nothing."""
    actual = path_flows(project, **options).set_axis(expected.index)
    actual, expected = actual.align(expected, fill_value=0)
    pd.testing.assert_frame_equal(actual, expected, check_names=False, check_dtype=False, atol=1e-4)


def least_squares(flows, **other_forecasts):
    """Reconciles the paths' forecasts, day × path, with equal weights.

    Each node and edge is forecast as the sum of its paths, unless `other_forecasts` has it. These may also replace a
    path's own forecast, under `path:<name>`.
    """
    users = {}
    for name in flows:
        nodes = PATHS.get(name, name).split(">")
        edges = [f"edge:{source}->{target}" for source, target in zip(nodes, nodes[1:], strict=False)]
        for series in (f"path:{name}", *(f"node:{node}" for node in nodes), *edges):
            users.setdefault(series, []).append(name)
    summing = np.array([[name in paths for name in flows] for paths in users.values()], dtype=float)
    base = np.array([other_forecasts.get(series, flows[paths].sum(axis=1)) for series, paths in users.items()])
    return pd.DataFrame(np.linalg.lstsq(summing, base, rcond=None)[0].T, flows.index, flows.columns)


def published(folder, data="noisy", **settings):
    """Returns a project after its first run, on one of `HISTORIES`. The run is made once for each of the settings."""
    original, _ = _first_run(data, json.dumps(settings))
    project = Project(folder, HISTORIES[data], **settings)
    shutil.copytree(original.folder, project.folder, dirs_exist_ok=True)
    return project


@cache
def _first_run(data, settings):
    folder = tempfile.TemporaryDirectory()  # it is removed when the cache lets go of it, as Python exits
    project = Project(Path(folder.name), HISTORIES[data], **json.loads(settings))
    project.write("dock.csv", DOCK).run()
    return project, folder


def revoke(event_id, id="revoke"):
    return {"id": id, "type": "revoke", "event": event_id}
