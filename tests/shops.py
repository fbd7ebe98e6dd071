"""Shops whose sales follow a known rule of the week, holidays, prices and promotions."""

import numpy as np
import pandas as pd

from tests.projects import Project

HORIZON, END = 7, "2023-06-30"
WEEK = np.array([1, 1, 1.1, 1.1, 1.3, 1.5, 0.9])
QUICK = {"PooledLinear": {"rows": 4000}}


def rows(days=200, seed=0):
    """Through the horizon, with each day's ordinary mean as `mean`."""
    rng, times = (
        np.random.default_rng(seed),
        pd.date_range(end=pd.Timestamp(END) + pd.Timedelta(days=HORIZON), periods=days),
    )
    frame = pd.MultiIndex.from_product(
        [["north", "south"], ["tea", "jam", "oil"], times], names=["shop", "item", "ds"]
    ).to_frame(index=False)
    frame["mean"] = np.repeat([100, 200, 300, 150, 250, 400], days) * WEEK[frame.ds.dt.dayofweek]
    return frame.assign(noise=rng.normal(1, 0.03, len(frame)), promo=1.0 * (rng.random(len(frame)) < 0.2))


def shops(folder, frame, effect=1.0, **settings):
    """The project, and what each series will really do on average."""
    frame = frame.assign(
        truth=frame["mean"] * effect, y=(frame["mean"] * effect * frame.noise).round(2).mask(frame.ds > END)
    )
    settings = {"network": {"groups": [["shop"], ["shop", "item"]]}, "horizon": HORIZON, "models": QUICK} | settings
    future = frame[frame.ds > END].assign(unique_id=lambda one: "shop=" + one.shop + "/item=" + one["item"])
    project = Project(folder, frame.drop(columns=["mean", "noise", "truth"]), **settings)
    return project, future.pivot(index="unique_id", columns="ds", values="truth")


def miss(project, truth, **options):
    """The largest error, as a share of the series' mean."""
    return (project.forecast(**options).loc[truth.index] - truth).abs().div(truth.mean(axis=1), axis=0).max(axis=None)
