"""The default config against AutoETS with MinT, at rolling origins that its selection has not seen.

Each origin is a `flowrec backfill` date, scored on the horizon after it. Stores stay in benchmarks/results,
so a second call only scores.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks import datasets
from benchmarks.harness import flowrec, heading, options, row
from flowrec.metrics import coverage
from tasks.config.loading import load_config
from tasks.history.panel import build_panel
from tasks.inputs.sources import read_inputs
from tasks.release.export import export

LEVELS = [80, 95]
REFERENCE = {
    "models": ["AutoETS", "SeasonalNaive"],
    "combinations": [],
    "reconcilers": {"mint": {"nonnegative": True}, "shrink": {"method": "mint", "estimator": "shrink"}},
    "backtest": {"windows": 0},
}
BESIDE = [("AutoETS", "mint"), ("AutoETS", "shrink"), ("SeasonalNaive", "base")]


def forecasts(path: Path, everything: bool) -> pd.DataFrame:
    """What each origin published, with the actuals beside it."""
    config = load_config(path)
    found = read_inputs(config)
    history, frames = found.history, []
    truth = build_panel(config, found.given, history, history.last, found.timeline)
    origins = datasets.origins(config.name, history.last, config.horizon)
    first, last = (history.calendar.text(origins[k]) for k in (0, -1))
    flowrec("backfill", path, "--start", first, "--end", last, "--every", origins[1] - origins[0])
    for origin in origins:
        frame = export(config, history.calendar.text(origin), everything)
        frames.append(
            frame.assign(actual=truth.actuals(frame.unique_id[:: config.horizon], origin, config.horizon).ravel())
        )
    return pd.concat(frames)


def rmse(frame: pd.DataFrame) -> float:
    return float(np.sqrt(((frame.forecast - frame.actual) ** 2).mean()))


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", choices=datasets.NAMES, help="default: all that the data allows")
    arguments = parser.parse_args()
    columns = ("Default", "AutoETS, MinT-shrink", "Seasonal naive", *(f"Coverage {level}%" for level in LEVELS))
    heading("RMSE as a share of AutoETS with non-negative MinT-OLS", "Set", "Its RMSE", *columns)
    shares, covered = [], []
    for name in arguments.sets or (datasets.NAMES if arguments.data else ["example"]):
        folder = datasets.RESULTS / "accuracy" / name
        others = forecasts(datasets.write_config(name, arguments.data, folder, "reference.yaml", **REFERENCE), True)
        ours = forecasts(datasets.write_config(name, arguments.data, folder, levels=LEVELS, store="default"), False)
        reference, *beside = (rmse(others[(others.model == m) & (others.reconciler == r)]) for m, r in BESIDE)
        shares.append(np.array([rmse(ours), *beside]) / reference)
        covered.append([coverage(*ours[[f"lo-{level}", f"hi-{level}", "actual"]].to_numpy().T) for level in LEVELS])
        row([f"`{name}`", f"{reference:.4g}", *(f"{x:.3f}" for x in shares[-1]), *(f"{x:.1%}" for x in covered[-1])])
    row(["Mean", "", *(f"{x:.3f}" for x in gmean(shares)), *(f"{x:.1%}" for x in np.mean(covered, axis=0))])
