"""The default config against AutoETS with MinT, at rolling origins that it has not seen.

Each origin is a backfill date, run in this process and scored on the horizon after it. Stores stay in
benchmarks/results, so the reference is fitted once and several calls can share the sets out between them.
"""

import shutil
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks import datasets
from benchmarks.harness import heading, options, row
from flowrec import reconcile
from flowrec.metrics import coverage
from flowrec.tasks import pipeline
from flowrec.tasks.backtest.frequencies import over_periods
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.export.frame import export
from flowrec.tasks.ingest.formats.times import cutoff_of
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.tiles import BySeries

SCORED = (*datasets.NAMES, *datasets.GROUPED[:-1])
LEVELS = [80, 95]
COARSER = {
    "example": ["W"],
    "metro_core": ["6h", "D"],
    "tourism_small": ["YS"],
    "tourism_large": ["QS", "YS"],
    "labour": ["QS", "YS"],
    "orange_juice": ["4W"],
    "chicago_l": ["W", "MS"],
    "aus_city_pairs": ["QS", "YS"],
    "pbs": ["QS", "YS"],
}
# Non-negative MinT-OLS, solved by FlowRec: hierarchicalforecast's own solver gives up on some of the sets.
REFERENCE = {"models": ["AutoETS"], "reconcilers": {"flowrec": {"lower": 0}}, "backtest": {"windows": 0}}
# The horizon, the last time that is used, and HINT's published scaled CRPS (github.com/dluuo/HINT).
PUBLISHED = {
    "labour": (12, "2019-12-01", 0.0067),
    "traffic": (7, None, 0.0589),
    "tourism_small": (4, None, 0.0536),
    "tourism_large": (12, None, 0.1176),
    "wiki2": (7, None, 0.2447),
}


def forecasts(path: Path, last: str | None = None, count: int = 0) -> pd.DataFrame:
    """What each origin published, or the last `count`, with the actuals and each series' size before it."""
    config = load_config(path)
    found = read_inputs(config)
    history, frames = found.history, []
    truth = build_panel(config, found.given, BySeries.of(history), history.last, found.timeline)
    end = cutoff_of(last, history.calendar, config.form(), "last") if last else history.last
    for origin in datasets.origins(config.name, end, config.horizon)[-count:]:
        as_of = history.calendar.text(origin)
        for _, result in pipeline.backfill(config, Executor(), as_of, as_of, tracking=False):
            if isinstance(result, Exception):
                raise result
        frame = export(config, as_of)
        rows, seen = truth.structure.rows(frame.unique_id[:: config.horizon]), origin - history.first + 1
        sizes = np.nanmean(np.abs(truth.values[rows][:, :seen]), axis=1)
        largest = (sizes >= np.quantile(sizes, 0.9)).repeat(config.horizon)
        frames.append(
            frame.assign(
                actual=truth.delivered[rows][:, seen : seen + config.horizon].ravel(), largest=largest, origin=origin
            )
        )
    return pd.concat(frames)


def rmse(frame: pd.DataFrame) -> float:
    return float(np.sqrt(((frame.forecast - frame.actual) ** 2).mean()))


def covered(frame: pd.DataFrame) -> list[float]:
    """Times at which every series is switched off do not count."""
    frame = frame[frame.groupby("ds")["hi-95"].transform("max") > 0]
    parts = (frame, frame[frame.largest])
    return [coverage(*part[[f"lo-{k}", f"hi-{k}", "actual"]].to_numpy().T) for part in parts for k in LEVELS]


def default(name: str, data: Path | None, store: str = "default", **more: Any) -> Path:
    settings = datasets.drivers(name, data) | {"levels": LEVELS, "store": store} | more
    return datasets.write_config(name, data, datasets.RESULTS / "accuracy" / name, f"{store}.yaml", **settings)


def reference(name: str, data: Path | None) -> pd.DataFrame:
    folder = datasets.RESULTS / "accuracy" / name
    path = datasets.write_config(name, data, folder, "reference.yaml", **REFERENCE)
    if not (saved := folder / "reference.parquet").exists():
        forecasts(path).to_parquet(saved)
    frame = pd.read_parquet(saved)
    if name in datasets.GROUPED:  # their notes define it as MinT-OLS of base forecasts that are cut off at zero
        config = load_config(path)
        found = read_inputs(config)
        as_ofs = map(found.history.calendar.text, datasets.origins(name, found.history.last, config.horizon))
        bases = (export(config, as_of, why=True).base.to_numpy().reshape(-1, config.horizon) for as_of in as_ofs)
        frame["forecast"] = np.concatenate([reconcile(found.structure, one.clip(0)).values.ravel() for one in bases])
    return frame


def points(names: list[str], data: Path | None) -> None:
    columns = (
        "All series",
        "Mean over levels",
        "Bottom level",
        "80%",
        "95%",
        "80%, largest tenth",
        "95%, largest tenth",
    )
    heading("RMSE as a share of the reference's, and coverage", "Set", "Reference RMSE", *columns)
    shares, coverages = [], []
    for name in names:
        ours, theirs = forecasts(default(name, data)), reference(name, data)
        levels = [rmse(ours[ours.level == one]) / rmse(theirs[theirs.level == one]) for one in ours.level.unique()]
        shares.append([rmse(ours) / rmse(theirs), np.mean(levels), levels[-1]])
        coverages.append(covered(ours))
        row(
            [
                f"`{name}`",
                f"{rmse(theirs):.5g}",
                *(f"{x:.3f}" for x in shares[-1]),
                *(f"{x:.1%}" for x in coverages[-1]),
            ]
        )
    row(["Mean", "", *(f"{x:.3f}" for x in gmean(shares)), *(f"{x:.1%}" for x in np.mean(coverages, axis=0))])


def crps(names: list[str], data: Path) -> None:
    """Twice the mean pinball loss over the quantiles 0.01 to 0.99, over the sum of the actuals."""
    heading("Scaled CRPS on the last season", "Set", "FlowRec", "HINT, as published", "Ratio")
    ratios, levels = [], [0.01, *range(2, 100, 2)]
    for name in (name for name in names if name in PUBLISHED):
        horizon, last, theirs = PUBLISHED[name]
        whole = {"history": {"file": str(data.resolve() / name / "data.csv")}}
        frame = forecasts(default(name, data, "crps", horizon=horizon, levels=levels, **whole), last, count=1)
        columns = [*(f"lo-{one}" for one in levels[:0:-1]), "hi-0.01", *(f"hi-{one}" for one in levels[1:])]
        errors, chances = frame.actual.to_numpy()[:, None] - frame[columns].to_numpy(), np.arange(1, 100) / 100
        ours = 2 * np.maximum(chances * errors, (chances - 1) * errors).mean(axis=1).sum() / frame.actual.abs().sum()
        ratios.append(ours / theirs)
        row([f"`{name}`", f"{ours:.4f}", theirs, f"{ratios[-1]:.3f}"])
    row(["Geometric mean", "", "", f"{gmean(ratios):.3f}"])


def switch(_: list[str], data: Path) -> None:
    heading("`pasta` with and without `open`", "Regressors", "RMSE", "Mean forecast of the total on closed days")
    for label, path in {
        "`open`": default("pasta", data),
        "None": default("pasta", data, "plain", regressors={}),
    }.items():
        frame = forecasts(path)
        row(
            [
                label,
                f"{rmse(frame):.4g}",
                f"{frame[(frame.level == 'total') & (frame.actual == 0)].forecast.mean():.3g}",
            ]
        )


def temporal(names: list[str], data: Path | None) -> None:
    heading("RMSE across time, as a share of plain summing's", "Set", "Frequency", "Share", "80%", "95%")
    for name in (name for name in names if name in COARSER):
        plain, path = forecasts(default(name, data)), default(name, data, "temporal", temporal=COARSER[name])
        folder = path.parent
        if not (folder / "temporal").exists():  # for the cached fits of the finest frequency
            shutil.copytree(folder / "default", folder / "temporal")
        ours = forecasts(path)
        config = load_config(path)
        history = read_inputs(config).history
        row([f"`{name}`", config.freq, f"{rmse(ours) / rmse(plain):.3f}", *(f"{x:.1%}" for x in covered(ours)[:2])])
        origins = datasets.origins(name, history.last, config.horizon)
        for coarser in config.coarser(history.calendar, history.first):
            frames = []
            for origin in origins:
                frame = export(config, history.calendar.text(origin), freq=coarser.name)
                steps = (
                    plain[plain.origin == origin][["actual", "forecast"]].to_numpy().T.reshape(2, -1, config.horizon)
                )
                actual, summed = (frame.so_far + over_periods(one, coarser, origin).ravel() for one in steps)
                frames.append(frame.assign(actual=actual, summed=summed, largest=True))
            frame = pd.concat(frames)
            share = rmse(frame) / rmse(frame.assign(forecast=frame.summed))
            row(["", coarser.name, f"{share:.3f}", *(f"{x:.1%}" for x in covered(frame)[:2])])


def shortcuts(_: list[str], data: Path) -> None:
    heading(
        "The whole of `metro`, at its last two origins", "`shortcuts`", "RMSE", "Of the paths", "80%", "95%", "CPU time"
    )
    for taken in (True, False):
        started = time.process_time()
        frame = forecasts(default("metro", data, f"shortcuts-{taken}", shortcuts=taken, holidays="IN"), count=2)
        errors = (f"{rmse(one):.5g}" for one in (frame, frame[frame.level == "path"]))
        row([taken, *errors, *(f"{x:.1%}" for x in covered(frame)[:2]), f"{time.process_time() - started:.0f} s"])


def forced(names: list[str], data: Path | None) -> None:
    """The shortcuts on sets that are too small for them, with slow models fitted to a twentieth of the series."""
    heading("RMSE with the shortcuts, as a share of that without", "Set", "All series", "Bottom level", "80%", "95%")
    shares = []
    for name in names:
        whole = forecasts(default(name, data))
        with patch.multiple("flowrec.tasks.run.shortcuts", LARGE=0, LARGEST=-(-whole.unique_id.nunique() // 20)):
            short = forecasts(default(name, data, "forced"))
        bottom = [one[one.level == one.level.iloc[-1]] for one in (short, whole)]
        shares.append([rmse(short) / rmse(whole), rmse(bottom[0]) / rmse(bottom[1])])
        row([f"`{name}`", *(f"{x:.3f}" for x in shares[-1]), *(f"{x:.1%}" for x in covered(short)[:2])])
    row(["Mean", *(f"{x:.3f}" for x in gmean(shares)), "", ""])


if __name__ == "__main__":
    tables = {one.__name__: one for one in (points, crps, switch, temporal, shortcuts, forced)}
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SCORED, help="default: all that the data allows")
    parser.add_argument("--tables", nargs="+", choices=tables, help="default: all that the data allows")
    arguments = parser.parse_args()
    for table in arguments.tables or (tables if arguments.data else ["points"]):
        tables[table](arguments.sets or (SCORED if arguments.data else ["example"]), arguments.data)
