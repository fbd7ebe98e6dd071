"""Draws the report's charts. Each public function returns one as SVG.

Heights are in inches. Margins are shares of the figure, so `0.5 / height` is half an inch.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from flowrec.arrays import Floats
from flowrec.tasks.store.forecasts import Forecasts
from flowrec.tasks.store.versions import Manifest
from flowrec.tasks.views.report.drawing import BLUE, GREY, ORANGE, PALETTE, shorten, styled_figure, to_svg

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LEVELS = 15
MAX_BARS = 20
MAX_LABEL_LENGTH = 20
MAX_TITLE_LENGTH = 38
MAX_TIME_LENGTH = len("2024-01-01 00:00")
LEVEL_BAND = 0.6  # A level's reconcilers are spread over this share of the distance to the next level.
MAX_DOTTED_STEPS = 29  # A longer line of errors by horizon has no dots.
MIN_LINE_STEPS = 3  # A shorter forecast has dots, as its line is hard to see.
PANELS_PER_ROW = 3
BAND_FADE = 0.85  # Each narrower interval keeps this share of the white that is in the one around it.
SINGLE_STEP_BAND = [0.6, 1.4]  # The interval of a forecast of one step is drawn this wide.
DRIFT_TICKS = 6


def accuracy(run_manifest: Manifest) -> str:
    """Shows each reconciler of the published model against its base forecast: the mean and range over the windows."""
    scores = {score["reconciler"]: score for score in run_manifest["scores"] if score["model"] == run_manifest["model"]}
    base = scores.pop("base")
    published_first = sorted(scores, key=lambda name: name != run_manifest["reconciler"])
    reconcilers = published_first[: len(PALETTE)]
    metric_of_level = {"all": "rmse"} | {level: f"rmse/{level}" for level in run_manifest["levels"][:MAX_LEVELS]}
    metrics = list(metric_of_level.values())
    level_positions = np.arange(len(metrics))

    height = max(3.2, 1.2 + 0.08 * len(metrics) * (len(reconcilers) + 1))
    margins = {"left": 0.14, "right": 0.98, "top": 1 - 0.65 / height, "bottom": 0.5 / height}
    with styled_figure(height) as figure:
        by_level, by_step = figure.subplots(1, 2, gridspec_kw=margins)
        for position, name in enumerate(reconcilers):
            colour = PALETTE[position]
            changes = _percent_change(_by_window(scores[name], metrics), _by_window(base, metrics))
            ys = level_positions + LEVEL_BAND * ((position + 0.5) / len(reconcilers) - 0.5)
            label = f" {shorten(name, MAX_LABEL_LENGTH)}"  # a legend would skip a label that begins with "_"
            by_level.hlines(ys, changes.min(axis=0), changes.max(axis=0), colour, alpha=0.5)
            by_level.plot(changes.mean(axis=0), ys, "o", color=colour, markersize=4.5, label=label)
            step_changes = _percent_change(scores[name]["window_steps"], base["window_steps"])
            _plot_by_step(by_step, step_changes, colour, with_range=position == 0)

        by_level.set_yticks(level_positions, [shorten(level, MAX_LABEL_LENGTH) for level in metric_of_level])
        by_level.set(title="By level", xlabel="change in RMSE, %", ylim=(len(metrics) - 0.5, -0.5))
        by_level.axvline(0, color=GREY, linewidth=0.8)
        by_step.set(title="By horizon", xlabel="steps ahead", ylabel="change in RMSE, %")
        by_step.locator_params(axis="x", integer=True, min_n_ticks=1)
        by_step.axhline(0, color=GREY, linewidth=0.8)
        figure.legend(loc="upper center", ncols=len(reconcilers))
        return to_svg(figure)


def _by_window(score: dict[str, Any], metrics: list[str]) -> list[list[float]]:
    """Returns a score's values, of shape (windows, metrics)."""
    return [[window[metric] for metric in metrics] for window in score["windows"]]


def _percent_change(errors: ArrayLike, base_errors: ArrayLike) -> np.ma.MaskedArray:
    """Compares errors with the base forecast's. The result is masked where one is unknown, or the base's is zero."""
    divisors = np.array(base_errors, float)
    ratios = np.array(errors, float) / np.where(divisors > 0, divisors, np.nan)
    return np.ma.masked_invalid(100 * (ratios - 1))


def _plot_by_step(axes: "Axes", changes: np.ma.MaskedArray, colour: str, with_range: bool) -> None:
    """Plots the mean of changes of shape (windows, steps)."""
    steps = np.arange(1, changes.shape[1] + 1)
    style = "o-" if len(steps) <= MAX_DOTTED_STEPS else "-"
    axes.plot(steps, changes.mean(axis=0), style, color=colour, markersize=3)
    if with_range:
        axes.fill_between(steps, changes.min(axis=0), changes.max(axis=0), color=colour, alpha=0.15, linewidth=0)


def costs(run_manifest: Manifest) -> str:
    """Shows each reconciler's runtime and peak memory, as the median over the models."""
    scores = pd.DataFrame([score for score in run_manifest["scores"] if score["reconciler"] != "base"])
    medians = scores.groupby("reconciler", sort=False)[["seconds", "peak_mb"]].median()[:MAX_BARS]
    values_by_title = {"Runtime, ms": 1000 * medians.seconds, "Peak memory, MB": medians.peak_mb}
    positions = range(len(medians))

    height = 0.6 + 0.27 * len(medians)
    margins = {"left": 0.14, "right": 0.98, "top": 1 - 0.35 / height, "bottom": 0.1 / height}
    with styled_figure(height) as figure:
        panels = figure.subplots(1, 2, sharey=True, gridspec_kw=margins)
        for axes, (title, values) in zip(panels, values_by_title.items(), strict=True):
            bars = axes.barh(positions, values, height=0.6, color=BLUE)
            axes.bar_label(bars, fmt="{:,.1f}", padding=3)
            right_end = 1.15 * values.max() or 1  # this leaves room for the longest bar's label
            axes.set(title=title, xticks=[], xlim=(0, right_end), ylim=(len(values) - 0.5, -0.5))
            axes.spines["bottom"].set_visible(False)
        panels[0].set_yticks(positions, [shorten(name, MAX_LABEL_LENGTH) for name in medians.index])
        return to_svg(figure)


def forecasts(published: Forecasts, recent: Forecasts, rows: Sequence[int]) -> str:
    """Shows a panel for each of these rows of `published`. `recent` has the table `history`, up to the cutoff."""
    histories = recent.tables["history"]
    no_history = np.full(histories.shape[1], np.nan)  # for a series that an update added
    history_rows = recent.rows([published.ids[row] for row in rows])
    panel_rows = math.ceil(len(rows) / PANELS_PER_ROW)

    height = 2.0 * panel_rows + 0.4
    margins = {"left": 0.07, "right": 0.96, "top": 1 - 0.65 / height, "bottom": 0.35 / height}
    with styled_figure(height) as figure:
        grid = figure.add_gridspec(panel_rows, PANELS_PER_ROW, hspace=0.55, wspace=0.3, **margins)
        for panel, (row, history_row) in enumerate(zip(rows, history_rows, strict=True)):
            history = histories[history_row] if history_row >= 0 else no_history
            _plot_series(figure.add_subplot(grid[panel]), published, row, history)
            if panel == 0:  # every later panel would repeat the entries
                figure.legend(loc="upper center", ncols=8)
        return to_svg(figure)


def _plot_series(axes: "Axes", published: Forecasts, row: int, history: Floats) -> None:
    """Plots one series over the steps from the cutoff, which is at 0."""
    forecast = published.tables["forecast"][row]
    base = published.tables["base"][row]
    horizon = len(forecast)
    past = np.arange(1 - len(history), 1)
    future = np.arange(1, horizon + 1)
    marker = "o" if horizon < MIN_LINE_STEPS else ""
    axes.plot(past, history, color="#333", linewidth=0.9, label="history")
    axes.plot(future, base, f"{marker}--", color=ORANGE, linewidth=1, markersize=3, label="base")
    axes.plot(future, forecast, f"{marker}-", color=BLUE, markersize=3, label="published")
    _plot_intervals(axes, published, row, future if horizon > 1 else np.array(SINGLE_STEP_BAND))

    ticks = [past[0], (past[0] + horizon) // 2, horizon]
    times = [published.calendar.text(published.cutoff + tick)[:MAX_TIME_LENGTH] for tick in ticks]
    axes.set_xticks(ticks, times, fontsize=7.5)
    axes.locator_params(axis="y", nbins=4)
    axes.set_title(shorten(published.ids[row], MAX_TITLE_LENGTH))


def _plot_intervals(axes: "Axes", published: Forecasts, row: int, xs: np.ndarray) -> None:
    """Draws the intervals as bands, the widest first and lightest. They are opaque, so that they match the legend."""
    from matplotlib.colors import to_rgb

    levels = [name.removeprefix("lo-") for name in published.tables if name.startswith("lo-")]
    for depth, level in enumerate(sorted(levels, key=float, reverse=True), 1):
        lower = np.resize(published.tables[f"lo-{level}"][row], len(xs))
        upper = np.resize(published.tables[f"hi-{level}"][row], len(xs))
        strength = 1 - BAND_FADE**depth
        tint = 1 - (1 - np.array(to_rgb(BLUE))) * strength
        axes.fill_between(xs, lower, upper, color=tuple(tint), linewidth=0, label=f"{level}% interval")


def drift(nights: pd.DataFrame) -> str:
    """Shows each as-of's RMSE in the held-out backtest, and on the actuals that have arrived since."""
    with styled_figure(2.6) as figure:
        axes = figure.subplots(gridspec_kw={"left": 0.07, "right": 0.94, "top": 0.85, "bottom": 0.15})
        held_out = nights["held_out_rmse"].astype(float).to_numpy()
        live = nights["live_rmse"].astype(float).to_numpy()
        axes.plot(held_out, "o-", color=GREY, markersize=3, label="held-out backtest")
        axes.plot(live, "o-", color=BLUE, markersize=3, label="live")
        ticks = np.unique(np.linspace(0, len(nights) - 1, DRIFT_TICKS).astype(int))
        axes.set_xticks(ticks, nights.as_of.iloc[ticks])
        axes.set(ylabel="RMSE", ylim=(0, None))
        figure.legend(loc="upper center", ncols=2)
        return to_svg(figure)
