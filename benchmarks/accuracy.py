"""Scores the default config against AutoETS with MinT, at rolling origins that it has not seen.

Each origin is a backfill date, run in this process and scored on the horizon after it. Stores stay in
benchmarks/results, so the reference is fitted once and several calls can share the sets out between them.
"""

import math
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks import datasets
from benchmarks.harness import argument_parser, print_heading, print_row
from benchmarks.rolling import INTERVAL_LEVELS, coverages, rmse, scored_forecasts
from flowrec import reconcile
from flowrec.arrays import Floats
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.export.frame import export
from flowrec.tasks.export.periods import sum_over_periods
from flowrec.tasks.ingest.sources import read_inputs

FOLDER = datasets.RESULTS / "accuracy"
# `pasta` is left to the table `switch`.
SCORED_SETS = ("example", "metro_core", *datasets.HIERARCHIES, *(name for name in datasets.GROUPED if name != "pasta"))
COARSER_FREQUENCIES = {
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
# The ends of these intervals are the quantiles 0.01 to 0.99. The narrowest one's upper end stands for the median.
MEDIAN_LEVEL = 0.01
CRPS_LEVELS = list(range(2, 100, 2))
SERIES_PER_SLOW_FIT = 20  # in the table `forced`, slow models are fitted to one series in this many


class HintResult(NamedTuple):
    """HINT's published scaled CRPS (github.com/dluuo/HINT), and what it was measured on."""

    horizon: int
    last_time: str | None  # None for the end of the history
    scaled_crps: float


HINT_RESULTS = {
    "labour": HintResult(12, "2019-12-01", 0.0067),
    "traffic": HintResult(7, None, 0.0589),
    "tourism_small": HintResult(4, None, 0.0536),
    "tourism_large": HintResult(12, None, 0.1176),
    "wiki2": HintResult(7, None, 0.2447),
}


def ratio_cells(ratios: Iterable[float]) -> list[str]:
    return [f"{ratio:.3f}" for ratio in ratios]


def percent_cells(shares: Iterable[float]) -> list[str]:
    return [f"{share:.1%}" for share in shares]


def write_default_config(name: str, data: Path | None, store: str = "default", **changes: Any) -> Path:
    """Writes the default config with the set's holidays, regressors and intervals. Each variant has its own store."""
    settings = datasets.drivers(name, data) | {"levels": INTERVAL_LEVELS, "store": store} | changes
    return datasets.write_config(name, data, FOLDER / name, f"{store}.yaml", **settings)


def reconcile_clipped_bases(config_path: Path) -> Floats:
    """Cuts each origin's base forecasts off at zero and reconciles them without bounds, in a scored frame's order."""
    config = load_config(config_path)
    inputs = read_inputs(config)
    forecasts = []
    for origin in datasets.origins(config.name, inputs.history.last, config.horizon):
        explained = export(config, inputs.history.calendar.text(origin), why=True)
        base = explained.base.to_numpy().reshape(-1, config.horizon)
        forecasts.append(reconcile(inputs.structure, base.clip(0)).values.ravel())
    return np.concatenate(forecasts)


def reference_forecasts(name: str, data: Path | None) -> pd.DataFrame:
    """Returns the reference's scored frame, which is computed once and then read from its file."""
    config_path = datasets.write_config(name, data, FOLDER / name, "reference.yaml", **REFERENCE)
    saved = FOLDER / name / "reference.parquet"
    if not saved.exists():
        scored_forecasts(config_path).to_parquet(saved)
    scored = pd.read_parquet(saved)
    if name in datasets.GROUPED:  # their notes define it as MinT-OLS of base forecasts that are cut off at zero
        scored["forecast"] = reconcile_clipped_bases(config_path)
    return scored


def points_table(names: list[str], data: Path | None) -> None:
    rmse_columns = "All series", "Mean over levels", "Bottom level"
    coverage_columns = "80%", "95%", "80%, largest tenth", "95%, largest tenth"
    title = "RMSE as a share of the reference's, and coverage"
    print_heading(title, "Set", "Reference RMSE", *rmse_columns, *coverage_columns)
    ratios_by_set = []
    coverages_by_set = []
    for name in names:
        default = scored_forecasts(write_default_config(name, data))
        reference = reference_forecasts(name, data)
        level_ratios = [rmse(default, level) / rmse(reference, level) for level in default.level.unique()]
        ratios = [rmse(default) / rmse(reference), np.mean(level_ratios), level_ratios[-1]]
        covered = coverages(default) + coverages(default, largest_only=True)
        print_row([f"`{name}`", f"{rmse(reference):.5g}", *ratio_cells(ratios), *percent_cells(covered)])
        ratios_by_set.append(ratios)
        coverages_by_set.append(covered)
    print_row(["Mean", "", *ratio_cells(gmean(ratios_by_set)), *percent_cells(np.mean(coverages_by_set, axis=0))])


def scaled_crps(scored: pd.DataFrame) -> float:
    """Returns twice the mean pinball loss over the quantiles 0.01 to 0.99, over the sum of the actuals."""
    lower_ends = [f"lo-{level}" for level in reversed(CRPS_LEVELS)]
    upper_ends = [f"hi-{level}" for level in CRPS_LEVELS]
    quantiles = scored[[*lower_ends, f"hi-{MEDIAN_LEVEL}", *upper_ends]].to_numpy()
    probabilities = np.arange(1, 100) / 100
    errors = scored.actual.to_numpy()[:, None] - quantiles
    pinball = np.maximum(probabilities * errors, (probabilities - 1) * errors)
    return 2 * pinball.mean(axis=1).sum() / scored.actual.abs().sum()


def crps_table(names: list[str], data: Path) -> None:
    print_heading("Scaled CRPS on the last season", "Set", "FlowRec", "HINT, as published", "Ratio")
    ratios = []
    for name in names:
        if name not in HINT_RESULTS:
            continue
        hint = HINT_RESULTS[name]
        uncut_history = {"file": str(data.resolve() / name / "data.csv")}  # `traffic` with all its rows
        config_path = write_default_config(
            name, data, "crps", horizon=hint.horizon, levels=[MEDIAN_LEVEL, *CRPS_LEVELS], history=uncut_history
        )
        crps = scaled_crps(scored_forecasts(config_path, hint.last_time, origin_count=1))
        ratios.append(crps / hint.scaled_crps)
        print_row([f"`{name}`", f"{crps:.4f}", hint.scaled_crps, f"{ratios[-1]:.3f}"])
    print_row(["Geometric mean", "", "", f"{gmean(ratios):.3f}"])


def switch_table(_names: list[str], data: Path) -> None:
    """Shows what a regressor that switches flow off is worth."""
    print_heading("`pasta` with and without `open`", "Regressors", "RMSE", "Mean forecast of the total on closed days")
    config_paths = {
        "`open`": write_default_config("pasta", data),
        "None": write_default_config("pasta", data, "plain", regressors={}),
    }
    for label, config_path in config_paths.items():
        scored = scored_forecasts(config_path)
        closed_days = scored[(scored.level == "total") & (scored.actual == 0)]
        print_row([label, f"{rmse(scored):.4g}", f"{closed_days.forecast.mean():.3g}"])


def coarser_forecasts(config_path: Path, plain: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Returns the exports of all origins at each coarser frequency of a config that has been run.

    `plain` is the scored frame of the same set without `temporal`. Its sums over each period give the columns
    `actual` and `summed`, which like the export include what a period that has begun holds so far.
    """
    config = load_config(config_path)
    history = read_inputs(config).history
    by_frequency = {}
    for coarser in config.coarser(history.calendar, history.first):
        frames = []
        for origin in datasets.origins(config.name, history.last, config.horizon):
            frame = export(config, history.calendar.text(origin), freq=coarser.name)
            steps = plain[plain.origin == origin]
            for step_column, period_column in (("actual", "actual"), ("forecast", "summed")):
                by_step = steps[step_column].to_numpy().reshape(-1, config.horizon)
                frame[period_column] = frame.so_far + sum_over_periods(by_step, coarser, origin).ravel()
            frames.append(frame)
        by_frequency[coarser.name] = pd.concat(frames)
    return by_frequency


def temporal_table(names: list[str], data: Path | None) -> None:
    print_heading("RMSE across time, as a share of plain summing's", "Set", "Frequency", "Share", "80%", "95%")
    for name in names:
        if name not in COARSER_FREQUENCIES:
            continue
        plain = scored_forecasts(write_default_config(name, data))
        config_path = write_default_config(name, data, "temporal", temporal=COARSER_FREQUENCIES[name])
        store = FOLDER / name / "temporal"
        if not store.exists():  # starts from the cached fits of the finest frequency
            shutil.copytree(FOLDER / name / "default", store)

        finest = scored_forecasts(config_path)
        ratio = rmse(finest) / rmse(plain)
        print_row([f"`{name}`", load_config(config_path).freq, f"{ratio:.3f}", *percent_cells(coverages(finest))])
        for freq, scored in coarser_forecasts(config_path, plain).items():
            ratio = rmse(scored) / rmse(scored.assign(forecast=scored.summed))
            print_row(["", freq, f"{ratio:.3f}", *percent_cells(coverages(scored))])


def shortcuts_table(_names: list[str], data: Path) -> None:
    """Shows what the shortcuts cost and save on the one set that is large enough to take them."""
    columns = "RMSE", "Of the paths", "80%", "95%", "CPU time"
    print_heading("The whole of `metro`, at its last two origins", "`shortcuts`", *columns)
    for shortcuts in (True, False):
        started = time.process_time()
        config_path = write_default_config("metro", data, f"shortcuts-{shortcuts}", shortcuts=shortcuts, holidays="IN")
        scored = scored_forecasts(config_path, origin_count=2)
        print_row(
            [
                shortcuts,
                f"{rmse(scored):.5g}",
                f"{rmse(scored, 'path'):.5g}",
                *percent_cells(coverages(scored)),
                f"{time.process_time() - started:.0f} s",
            ]
        )


def forced_table(names: list[str], data: Path | None) -> None:
    """Forces the shortcuts on sets that are too small for them."""
    title = "RMSE with the shortcuts, as a share of that without"
    print_heading(title, "Set", "All series", "Bottom level", "80%", "95%")
    ratios_by_set = []
    for name in names:
        default = scored_forecasts(write_default_config(name, data))
        slow_fits = math.ceil(default.unique_id.nunique() / SERIES_PER_SLOW_FIT)
        with patch.multiple("flowrec.tasks.run.shortcuts", LARGE=0, LARGEST=slow_fits):
            forced = scored_forecasts(write_default_config(name, data, "forced"))
        bottom_level = default.level.iloc[-1]
        ratios = [rmse(forced) / rmse(default), rmse(forced, bottom_level) / rmse(default, bottom_level)]
        print_row([f"`{name}`", *ratio_cells(ratios), *percent_cells(coverages(forced))])
        ratios_by_set.append(ratios)
    print_row(["Mean", *ratio_cells(gmean(ratios_by_set)), "", ""])


TABLES = {
    "points": points_table,
    "crps": crps_table,
    "switch": switch_table,
    "temporal": temporal_table,
    "shortcuts": shortcuts_table,
    "forced": forced_table,
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SCORED_SETS, help="default: all that the data allows")
    parser.add_argument("--tables", nargs="+", choices=TABLES, help="default: all that the data allows")
    arguments = parser.parse_args()
    available_sets = list(SCORED_SETS) if arguments.data else ["example"]
    available_tables = list(TABLES) if arguments.data else ["points"]
    for table in arguments.tables or available_tables:
        TABLES[table](arguments.sets or available_sets, arguments.data)


if __name__ == "__main__":
    main()
