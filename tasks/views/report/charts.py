"""The report's charts, as SVG whose labels stay text."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from flowrec.tasks.store.forecasts import Forecasts

COLOURS = ["#1f5fa8", "#e08214", "#2e8b57", "#8e5ea2", "#8c564b", "#17a2b8"]
GREY, RED = "#777777", "#c62828"
STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "flowrec",
    "text.parse_math": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def short(name: str, most: int = 38) -> str:
    name = re.sub(r"[\x00-\x1f]", " ", name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


@contextmanager
def drawing(height: float, svg: list[str]) -> Iterator[Any]:
    """Gives a figure, and appends its SVG when it is drawn."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the browser has the glyphs that matplotlib's font lacks
        figure, text = Figure(figsize=(11, height)), io.StringIO()
        yield figure
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg.append(re.sub(r' xmlns(:xlink)?="[^"]*"', "", text.getvalue()[text.getvalue().index("<svg") :]))


def _change(own: Any, base: Any) -> Any:
    own, base = np.array(own, float), np.array(base, float)
    return np.ma.masked_invalid(100 * (own / np.where(base > 0, base, np.nan) - 1))


def accuracy(manifest: dict[str, Any]) -> str:
    """Each reconciler of the published model against its base forecast: the mean and range over windows."""
    own = {score["reconciler"]: score for score in manifest["scores"] if score["model"] == manifest["model"]}
    base, svg = own.pop("base"), list[str]()
    names = sorted(own, key=lambda name: name != manifest["reconciler"])[: len(COLOURS)]
    keys = {"all": "rmse"} | {level: f"rmse/{level}" for level in manifest["levels"][:15]}
    height = max(3.2, 1.2 + 0.08 * len(keys) * (len(names) + 1))
    with drawing(height, svg) as figure:
        spacing = {"left": 0.14, "right": 0.98, "top": 1 - 0.65 / height, "bottom": 0.5 / height}
        levels, steps = figure.subplots(1, 2, gridspec_kw=spacing)
        for k, (name, colour) in enumerate(zip(names, COLOURS, strict=False)):
            tables = [[[window[key] for key in keys.values()] for window in s["windows"]] for s in (own[name], base)]
            change, rows = _change(*tables), np.arange(len(keys)) + 0.6 * ((k + 0.5) / len(names) - 0.5)
            levels.hlines(rows, change.min(axis=0), change.max(axis=0), colour, alpha=0.5)
            levels.plot(change.mean(axis=0), rows, "o", color=colour, markersize=4.5, label=f" {short(name, 20)}")
            change = _change(own[name]["window_steps"], base["window_steps"])
            at = np.arange(1, change.shape[1] + 1)
            steps.plot(at, change.mean(axis=0), "o-" if len(at) < 30 else "-", color=colour, markersize=3)
            if not k:
                steps.fill_between(at, change.min(axis=0), change.max(axis=0), color=colour, alpha=0.15, linewidth=0)
        levels.set_yticks(range(len(keys)), [short(key, 20) for key in keys])
        levels.set(title="By level", xlabel="change in RMSE, %", ylim=(len(keys) - 0.5, -0.5))
        steps.set(title="By horizon", xlabel="steps ahead", ylabel="change in RMSE, %")
        steps.locator_params(axis="x", integer=True, min_n_ticks=1)
        levels.axvline(0, color=GREY, linewidth=0.8)
        steps.axhline(0, color=GREY, linewidth=0.8)
        figure.legend(loc="upper center", ncols=len(names))
    return svg[0]


def costs(manifest: dict[str, Any]) -> str:
    scores = pd.DataFrame([score for score in manifest["scores"] if score["reconciler"] != "base"])
    middle, svg = scores.groupby("reconciler", sort=False)[["seconds", "peak_mb"]].median()[:20], list[str]()
    height = 0.6 + 0.27 * len(middle)
    with drawing(height, svg) as figure:
        spacing = {"left": 0.14, "right": 0.98, "top": 1 - 0.35 / height, "bottom": 0.1 / height}
        panels = figure.subplots(1, 2, sharey=True, gridspec_kw=spacing)
        shown = {"Runtime, ms": 1000 * middle.seconds, "Peak memory, MB": middle.peak_mb}
        for axes, (title, values) in zip(panels, shown.items(), strict=True):
            axes.bar_label(axes.barh(range(len(values)), values, 0.6, color=COLOURS[0]), fmt="{:,.1f}", padding=3)
            axes.set(title=title, xticks=[], xlim=(0, 1.15 * values.max() or 1), ylim=(len(values) - 0.5, -0.5))
            axes.spines["bottom"].set_visible(False)
        panels[0].set_yticks(range(len(middle)), [short(name, 20) for name in middle.index])
    return svg[0]


def forecasts(now: Forecasts, recent: Forecasts, rows: Sequence[int]) -> str:
    from matplotlib.colors import to_rgb

    history, horizon, svg = recent.tables["history"], now.tables["forecast"].shape[1], list[str]()
    past, future = np.arange(1 - history.shape[1], 1), np.arange(1, horizon + 1)
    lines, earlier = -(-len(rows) // 3), recent.rows([now.ids[row] for row in rows])
    with drawing(height := 2.0 * lines + 0.4, svg) as figure:
        spacing = {
            "left": 0.07,
            "right": 0.96,
            "top": 1 - 0.65 / height,
            "bottom": 0.35 / height,
            "hspace": 0.55,
            "wspace": 0.3,
        }
        grid = figure.add_gridspec(lines, 3, **spacing)
        for k, (row, before) in enumerate(zip(rows, earlier, strict=True)):
            axes, mark = figure.add_subplot(grid[k]), "o" if horizon < 3 else ""
            axes.plot(
                past, history[before] if before >= 0 else past * np.nan, color="#333", linewidth=0.9, label="history"
            )
            axes.plot(
                future, now.tables["base"][row], f"{mark}--", color=COLOURS[1], linewidth=1, markersize=3, label="base"
            )
            axes.plot(
                future, now.tables["forecast"][row], f"{mark}-", color=COLOURS[0], markersize=3, label="published"
            )
            lows = sorted((name for name in now.tables if name.startswith("lo-")), key=lambda name: -float(name[3:]))
            for depth, name in enumerate(lows, 1):
                ends = [np.resize(now.tables[end][row], max(horizon, 2)) for end in (name, f"hi-{name[3:]}")]
                tint = 1 - (1 - np.array(to_rgb(COLOURS[0]))) * (1 - 0.85**depth)  # opaque, to match the legend
                band = {"color": tuple(tint), "linewidth": 0, "label": f"{name[3:]}% interval"}
                axes.fill_between(future if horizon > 1 else [0.6, 1.4], *ends, **band)
            axes.set_xticks(
                ticks := [past[0], (past[0] + horizon) // 2, horizon],
                [now.calendar.text(now.cutoff + t)[:16] for t in ticks],
                fontsize=7.5,
            )
            axes.locator_params(axis="y", nbins=4)
            axes.set_title(short(now.ids[row]))
            if not k:
                figure.legend(loc="upper center", ncols=8)
    return svg[0]


def drift(nights: pd.DataFrame) -> str:
    svg: list[str] = []
    with drawing(2.6, svg) as figure:
        axes = figure.subplots(gridspec_kw={"left": 0.07, "right": 0.94, "top": 0.85, "bottom": 0.15})
        for column, label, colour in (("held_out_rmse", "held-out backtest", GREY), ("live_rmse", "live", COLOURS[0])):
            axes.plot(nights[column].astype(float).to_numpy(), "o-", color=colour, markersize=3, label=label)
        ticks = np.unique(np.linspace(0, len(nights) - 1, 6).astype(int))
        axes.set_xticks(ticks, nights.as_of.iloc[ticks])
        axes.set(ylabel="RMSE", ylim=(0, None))
        figure.legend(loc="upper center", ncols=2)
    return svg[0]
