"""What a planner should look at first: changes, misses, binding limits and stranded flow."""

from typing import Any

import numpy as np

from flowrec.tasks.views.report.prices import binding_limits
from flowrec.tasks.views.versions import differences, largest, shared_periods
from flowrec.tasks.views.view import View

ROWS = 10


def summary(view: View) -> dict[str, Any]:
    version, own = view.version, view.own
    return {
        "name": view.config.name,
        "version": version.number,
        "kind": version.label,
        "as_of": view.times([version.cutoff])[0],
        "published": f"{own['model']} × {own['reconciler']}",
        "levels": {level: len(rows) for level, rows in view.now.tags.items()},
        "times": view.times(view.periods),
        "freq": str(view.now.calendar.freq),
        "coarser": list(view.coarser),
        "season": view.run["config"]["season"],
        "network": hasattr(view.live.structure, "edges"),
        "stale": own["intervals"] == "stale",
        "largest": view.now.ids[int(np.abs(view.totals).argmax())],
    }


def attention(view: View, level: str = "") -> dict[str, Any]:
    """Of one level, or of all."""
    run, own = view.run, view.own
    binding = binding_limits(view.live, view.now, run)
    stranded = sorted(((path, sum(steps)) for path, steps in own["stranded"].items()), key=lambda one: -abs(one[1]))
    warnings = [*run["failures"], *run.get("warnings", ()), *own.get("warnings", ())]
    return {
        "warnings": list(dict.fromkeys(warnings)),
        "changes": _changes(view, level),
        "misses": _misses(view, level),
        "binding": limit_rows(view, binding),
        "stranded": stranded[:ROWS],
    }


def limit_rows(view: View, binding: list[Any]) -> list[dict[str, Any]]:
    keys = "name", "limit", "periods", "price", "dearest"
    return [dict(zip(keys, one, strict=True), series=view.now.rows([one[0]])[0] >= 0) for one in binding[:ROWS]]


def _changes(view: View, level: str) -> dict[str, Any] | None:
    if not view.before or not shared_periods(view.before[1], view.now):
        return None
    found = differences(view.before[1], view.now)
    found = found[found["level"] == level] if level else found
    return {"since": view.before[0], "rows": largest(found, ROWS).to_dict("records")}


def _misses(view: View, level: str) -> dict[str, Any] | None:
    """Over the last horizon, each period against the newest forecast that was made for it."""
    periods = np.arange(view.past.last + 1 - len(view.periods), view.past.last + 1)
    rows = view.now.tags.get(level, np.zeros(0, int)) if level else np.arange(len(view.now.ids))
    ids = [view.now.ids[row] for row in rows]
    said = np.full((len(ids), len(periods)), np.nan)
    for one in (*view.earlier[::-1], view.now):
        steps = periods - one.cutoff - 1
        if (within := (steps >= 0) & (steps < one.tables["forecast"].shape[1])).any():
            there = one.rows(ids)
            said[np.ix_(there >= 0, within)] = one.tables["forecast"][np.ix_(there[there >= 0], steps[within])]
    actual = view.past.of(ids, periods)
    if np.isnan(errors := np.abs(actual - said)).all():
        return None
    steps = (errors := np.nan_to_num(errors)).argmax(axis=1)
    worst = [row for row in np.argsort(-errors.max(axis=1), kind="stable")[:ROWS] if errors[row].any()]
    cells = ((row, steps[row]) for row in worst)
    return {
        "rows": [
            view.entry(rows[row])
            | {"ds": view.times([periods[k]])[0], "forecast": said[row, k], "actual": actual[row, k]}
            for row, k in cells
        ]
    }
