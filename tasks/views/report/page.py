"""Renders a version as one self-contained HTML page, whose size does not grow with the number of series."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import numpy as np

from flowrec.arrays import Floats
from flowrec.network import Network
from flowrec.tasks.export.explanation import explain
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts, read_state
from flowrec.tasks.store.versions import FORECAST, Version
from flowrec.tasks.views.report import charts, network
from flowrec.tasks.views.report.numbers import format_number
from flowrec.tasks.views.report.prices import AT_LIMIT_TOLERANCE, ROUNDING_SHARE, binding_limits, upper_bounds
from flowrec.updates.engine import LiveState

if TYPE_CHECKING:
    from flowrec.tasks.tracking.board import Board

MAX_ROWS = 12  # in a table of series or limits
MAX_PANELS = 9  # the series whose forecasts are drawn
MIN_EFFECT_SHARE = 1e-3  # An effect below this share of its series' largest forecast is not listed.
EXPLAINED_PARTS = ("ordinary", "holidays", "regressors", "events", "adjustment")  # in the order of the table's columns


class _TableRow(NamedTuple):
    series_id: str
    time: str
    numbers: list[float]


def render(store: Store, version: Version, board: "Board | None" = None) -> str:
    """Returns the page. With a board of several as-ofs, it also shows the accuracy across them."""
    run_manifest = version.run_manifest(store)
    manifest = version.manifest(store)
    live = read_state(store, version)
    published = read_forecasts(store, version.file(FORECAST))
    limits = binding_limits(live, published, run_manifest)
    parts = explain(store, version, published)
    recent = read_forecasts(store, version.run_file("recent.parquet"))
    stranded = [(sum(amounts), path) for path, amounts in manifest["stranded"].items()]
    return _template().render(
        version=version,
        run=run_manifest,
        manifest=manifest,
        board=board,
        scores=sorted(run_manifest["scores"], key=lambda score: score["metrics"]["rmse"] or 0),
        accuracy=charts.accuracy(run_manifest) if run_manifest["windows"] else None,
        costs=charts.costs(run_manifest),
        forecasts=charts.forecasts(published, recent, _rows_to_draw(published)),
        adjustments=_largest_adjustments(published, parts["base"]),
        effects=_largest_effects(published, parts),
        weights=sorted(run_manifest.get("weights", {}).items(), key=lambda model_and_weight: -model_and_weight[1]),
        binding=limits[:MAX_ROWS],
        binding_count=len(limits),
        stranded=sorted(stranded, reverse=True)[:MAX_ROWS],
        drift=charts.drift(board.nights) if board and len(board.nights) > 1 else None,
        network=_draw_network(live, published.tables["forecast"]),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["figure"] = format_number
    return environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))


def _draw_network(live: LiveState, values: Floats) -> network.Picture | None:
    structure = live.structure
    if not isinstance(structure, Network):
        return None
    at_capacity = np.isclose(values, upper_bounds(live), rtol=AT_LIMIT_TOLERANCE, atol=0)
    closed = [place for place, closed_steps in live.routing.closed.items() if closed_steps.any()]
    return network.draw(structure, values, np.asarray(at_capacity.any(axis=1)), closed)


def _rows_to_draw(published: Forecasts) -> list[int]:
    """Picks the largest series of each level, then the next largest, until the panels are full; in order of level."""
    sizes = np.abs(published.tables["forecast"]).sum(axis=1)
    ranks: dict[int, int] = {}  # each candidate row's rank within its level, in order of level
    for level_rows in published.rows_by_level.values():
        largest = level_rows[np.argsort(-sizes[level_rows], kind="stable")[:MAX_PANELS]]
        ranks |= {row: rank for rank, row in enumerate(largest.tolist())}
    picked = sorted(ranks, key=lambda row: ranks[row])[:MAX_PANELS]
    return [row for row in ranks if row in picked]


def _largest_adjustments(published: Forecasts, base: Floats) -> list[_TableRow]:
    """Gives the base forecast, the published one and the change, where reconciling moved a series most."""
    values = published.tables["forecast"]
    moves = np.abs(values - base)
    rounding = ROUNDING_SHARE * np.abs(values).max()
    table = []
    for row, step in _peaks(moves):
        if moves[row, step] > rounding:
            numbers = [base[row, step], values[row, step], values[row, step] - base[row, step]]
            table.append(_TableRow(published.ids[row], published.time_text(step), numbers))
    return table


def _largest_effects(published: Forecasts, parts: dict[str, Floats]) -> list[_TableRow]:
    """Gives the forecast's parts and then the forecast, where holidays and regressors moved a series most."""
    values = published.tables["forecast"]
    effects = np.abs(parts["holidays"]) + np.abs(parts["regressors"])
    table = []
    for row, step in _peaks(effects):
        if effects[row, step] > MIN_EFFECT_SHARE * np.abs(values[row]).max():
            numbers = [parts[name][row, step] for name in EXPLAINED_PARTS]
            table.append(_TableRow(published.ids[row], published.time_text(step), [*numbers, values[row, step]]))
    return table


def _peaks(sizes: Floats) -> list[tuple[int, int]]:
    """Returns the rows of a (series, steps) table that have the highest peaks, each with the step of its peak."""
    rows = np.argsort(-sizes.max(axis=1))[:MAX_ROWS]
    return [(row, int(sizes[row].argmax())) for row in rows]
