"""One self-contained page for a version. Its size does not grow with the number of series."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from flowrec.arrays import Floats
from flowrec.network import Network
from flowrec.tasks.export.explanation import explain
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts, read_state
from flowrec.tasks.store.versions import Version
from flowrec.tasks.views.report import charts, network
from flowrec.tasks.views.report.numbers import figure
from flowrec.tasks.views.report.prices import binding_limits

if TYPE_CHECKING:
    from flowrec.tasks.tracking.board import Board

ROWS, PANELS = 12, 9


def render(store: Store, version: Version, board: "Board | None" = None) -> str:
    run, own, live = version.run_manifest(store), version.manifest(store), read_state(store, version)
    now = read_forecasts(store, version.file("forecast.parquet"))
    values, upper = now.tables["forecast"], live.routing.sheet.upper[live.view()[1]]
    binding = np.isclose(values, upper, rtol=1e-7, atol=0)
    full, parts = binding_limits(live, now, run), explain(store, version, now)
    page: dict[str, Any] = {
        "scores": sorted(run["scores"], key=lambda score: score["metrics"]["rmse"] or 0),
        "accuracy": charts.accuracy(run) if run["windows"] else None,
        "costs": charts.costs(run),
        "forecasts": charts.forecasts(now, read_forecasts(store, version.run_file("recent.parquet")), _largest(now)),
        "adjustments": _adjustments(now, parts["base"]),
        "effects": _effects(now, parts),
        "weights": sorted(run.get("weights", {}).items(), key=lambda pair: -pair[1]),
        "binding": full[:ROWS],
        "binding_count": len(full),
        "stranded": sorted(((sum(amounts), path) for path, amounts in own["stranded"].items()), reverse=True)[:ROWS],
        "drift": charts.drift(board.nights) if board and len(board.nights) > 1 else None,
    }
    if isinstance(structure := live.structure, Network):
        closed = [place for place, steps in live.routing.closed.items() if steps.any()]
        page["network"], page["drawn"] = network.draw(structure, values, binding.sum(axis=1) > 0, closed)
        page["edges"] = len(structure.edges)
    templates = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters["figure"] = figure
    template = templates.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.render(version=version, run=run, own=own, board=board, **page)


def _largest(now: Forecasts) -> list[int]:
    """The largest series of each level, then the next largest, until the panels are full."""
    size = np.abs(now.tables["forecast"]).sum(axis=1)
    ranked = [rows[np.argsort(-size[rows], kind="stable")[:PANELS]].tolist() for rows in now.tags.values()]
    picks = sorted((rank, level, row) for level, rows in enumerate(ranked) for rank, row in enumerate(rows))[:PANELS]
    return [row for _, _, row in sorted(picks, key=lambda pick: (pick[1], pick[0]))]


def _adjustments(now: Forecasts, base: Floats) -> list[tuple[str, str, float, float]]:
    values = now.tables["forecast"]
    moves = np.abs(values - base)
    rows = [row for row in np.argsort(-moves.max(axis=1))[:ROWS] if moves[row].max() > 1e-9 * np.abs(values).max()]
    cells = [(row, int(moves[row].argmax())) for row in rows]
    return [(now.ids[row], now.calendar.text(now.cutoff + 1 + k), base[row, k], values[row, k]) for row, k in cells]


def _effects(now: Forecasts, parts: dict[str, Floats]) -> list[tuple[str, str, list[float]]]:
    sizes, values = np.abs(parts["holidays"]) + np.abs(parts["regressors"]), now.tables["forecast"]
    rows = [row for row in np.argsort(-sizes.max(axis=1))[:ROWS] if sizes[row].max() > 1e-3 * np.abs(values[row]).max()]
    tables = [*(parts[name] for name in ("ordinary", "holidays", "regressors", "events", "adjustment")), values]
    cells = [(row, int(sizes[row].argmax())) for row in rows]
    return [(now.ids[row], now.calendar.text(now.cutoff + 1 + k), [one[row, k] for one in tables]) for row, k in cells]
