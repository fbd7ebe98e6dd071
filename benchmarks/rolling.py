"""Runs a config at rolling origins, and scores what it published against what then happened.

A *scored frame* is the exports of all origins, one below the other, with three more columns: `origin` is the cutoff,
`actual` is what happened, and `largest` says whether the series was among the largest tenth up to that origin.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import datasets
from flowrec.metrics import coverage
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.frame import export
from flowrec.tasks.ingest.formats.times import cutoff_of
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.tiles import HistoryBySeries

INTERVAL_LEVELS = [80, 95]
LARGEST_QUANTILE = 0.9


def _published_at(config: Config, as_of: str) -> pd.DataFrame:
    """Backfills one date in this process, unless the store has it already, and exports its forecast."""
    outcomes = dict(pipeline.backfill(config, Executor(), as_of, as_of, tracking=False))
    for outcome in outcomes.values():
        if isinstance(outcome, Exception):
            raise outcome
    return export(config, as_of)


def scored_forecasts(config_path: Path, last_time: str | None = None, origin_count: int | None = None) -> pd.DataFrame:
    """Returns the scored frame of the set's origins, or of only the newest `origin_count`.

    The newest origin's horizon ends at `last_time`, or else with the history.
    """
    config = load_config(config_path)
    inputs = read_inputs(config)
    history = inputs.history
    panel = build_panel(config, inputs.given_structure, HistoryBySeries.of(history), history.last, inputs.timeline)

    last = cutoff_of(last_time, history.calendar, config.read_options(), "last") if last_time else history.last
    origins = datasets.origins(config.name, last, config.horizon)
    if origin_count:
        origins = origins[-origin_count:]

    frames = []
    for origin in origins:
        frame = _published_at(config, history.calendar.text(origin))
        rows = panel.structure.rows(frame.unique_id[:: config.horizon])
        seen_periods = origin - history.first + 1
        actuals = panel.flow[rows][:, seen_periods : seen_periods + config.horizon]
        sizes = np.nanmean(np.abs(panel.values[rows][:, :seen_periods]), axis=1)
        is_largest = sizes >= np.quantile(sizes, LARGEST_QUANTILE)
        frames.append(frame.assign(actual=actuals.ravel(), largest=is_largest.repeat(config.horizon), origin=origin))
    return pd.concat(frames)


def rmse(scored: pd.DataFrame, level: str | None = None) -> float:
    """Returns the RMSE over all rows, or over those of one level of the structure."""
    if level is not None:
        scored = scored[scored.level == level]
    return float(np.sqrt(((scored.forecast - scored.actual) ** 2).mean()))


def coverages(scored: pd.DataFrame, largest_only: bool = False) -> list[float]:
    """Returns the coverage at each of `INTERVAL_LEVELS`. Times at which every series is switched off do not count."""
    scored = scored[scored.groupby("ds")["hi-95"].transform("max") > 0]
    if largest_only:
        scored = scored[scored.largest]
    actuals = scored.actual.to_numpy()
    return [
        coverage(scored[f"lo-{level}"].to_numpy(), scored[f"hi-{level}"].to_numpy(), actuals)
        for level in INTERVAL_LEVELS
    ]
