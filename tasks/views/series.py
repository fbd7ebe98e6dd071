"""One series: finding it, its numbers over time, why they are what they are, and its place among the others."""

from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.frequencies import Coarser
from flowrec.network import Network
from flowrec.tasks.export.explanation import member_weights
from flowrec.tasks.prepare.holidays import local_days
from flowrec.tasks.views.view import View

MATCHES, RELATIVES = 40, 8  # that are listed; the latter for each level


def search(view: View, text: str) -> dict[str, Any]:
    """The series whose id has every word, the largest first."""
    found = np.ones(len(view.totals), dtype=bool)
    for word in text.lower().split()[:8]:
        found &= view.folded_ids.str.contains(word, regex=False).to_numpy(bool)
    rows, exact = _largest(view, np.flatnonzero(found), MATCHES), view.live.structure.find([text.strip()])
    rows = pd.unique(np.append(exact[exact >= 0], rows))[:MATCHES]
    return {"count": max(int(found.sum()), len(rows)), "matches": list(map(view.entry, rows))}


def _largest(view: View, rows: Ints, most: int) -> Ints:
    return rows[np.argsort(-np.abs(view.totals[rows]), kind="stable")[:most]]


def describe(view: View, name: str, freq: str = "") -> dict[str, Any]:
    if (row := int(view.live.structure.find([name])[0])) < 0:
        raise InputError(f"version {view.version.number} has no series {name!r}")
    if freq and freq not in view.coarser:
        raise InputError(f"this forecast cannot be shown by {freq!r}")
    found = _by_period(view, row, view.coarser[freq]) if freq else _by_step(view, row)
    return view.entry(row) | found | _relatives(view, row)


def _shown(view: View) -> Ints:
    return np.arange(view.past.last + 1 - view.past.values.shape[1], view.past.last + 1)


def _by_step(view: View, row: int) -> dict[str, Any]:
    name, shown, earlier = view.now.ids[row], _shown(view), []
    for one in view.earlier:
        if (there := one.rows([name])[0]) >= 0:
            periods = one.cutoff + 1 + np.arange(one.tables["forecast"].shape[1])
            earlier.append(
                {"as_of": view.times([one.cutoff])[0], "ds": view.times(periods), "y": one.tables["forecast"][there]}
            )
    return {
        "history": {"ds": view.times(shown), "y": view.past.of([name], shown)[0]},
        "forecast": {"ds": view.times(view.periods)} | {key: table[row] for key, table in view.now.tables.items()},
        "capacity": np.where(np.isfinite(view.upper[row]), view.upper[row], np.nan),
        "earlier": earlier,
        "holidays": _holidays(view, np.arange(shown[0], view.periods[-1] + 1)),
        "why": {key: table[row] for key, table in view.parts.items()},
        "weights": member_weights(view.run),
    }


def _holidays(view: View, periods: Ints) -> list[dict[str, Any]]:
    if not view.holidays:
        return []
    days, found = local_days(view.now.calendar, np.append(periods, periods[-1] + 1)), dict[int, list[str]]()
    for day, name in view.holidays:
        if days[0] <= day < days[-1]:
            start = np.searchsorted(days, day)
            found.setdefault(int(periods[start - (days[start] > day)]), []).append(name)
    return [
        {"ds": view.times([period])[0], "name": ", ".join(dict.fromkeys(names))}
        for period, names in sorted(found.items())
    ]


def _by_period(view: View, row: int, coarser: Coarser) -> dict[str, Any]:
    """Whole periods with no unknown step. The one that has begun is its actuals and the forecast of the rest."""
    name, steps = view.now.ids[row], np.arange(min(_shown(view)[0], view.now.cutoff), view.periods[-1] + 1)
    periods, cut = coarser.holding(steps), coarser.holding(np.array([steps[0] - 1, steps[-1] + 1]))
    flows = np.append(view.past.of([name], steps[: -len(view.periods)])[0], view.now.tables["forecast"][row])
    sums = pd.Series(flows).groupby(periods).sum().drop(cut, errors="ignore")
    sums = sums.mask(pd.Series(np.isnan(flows)).groupby(periods).any()[sums.index])
    over = sums.index < periods[-len(view.periods)]
    ahead: dict[str, Floats] = {"forecast": sums[~over].to_numpy()}
    times = view.times(sums.index[~over], coarser.calendar)
    if own := view.across_time(coarser.name):
        ahead = {key: table[row] for key, table in own.tables.items() if key != "so_far"}
        times = view.times(own.cutoff + 1 + np.arange(len(ahead["forecast"])), own.calendar)
    history = {"ds": view.times(sums.index[over], coarser.calendar), "y": sums[over].to_numpy()}
    return {"history": history, "forecast": {"ds": times} | ahead}


def _relatives(view: View, row: int) -> dict[str, Any]:
    """Its parents have all its bottom series, and its parts none but those."""
    S, m = view.live.structure.S, view.live.structure.n_aggregates
    inside, sizes = np.zeros(S.shape[1]), np.diff(S.indptr)
    inside[S[row].indices] = 1
    shared = (S != 0) @ inside
    rows = np.arange(len(sizes))
    # Of two with the same bottom series, the earlier is the parent.
    above = (shared == sizes[row]) & (rows < m) & ((sizes > sizes[row]) | (rows < row))
    below = (shared == sizes) & (rows != row) & ~above
    if (
        isinstance(net := view.live.structure, Network) and row < m
    ):  # an edge belongs to its two ends, whatever else holds it
        count, kin = len(net.nodes), rows >= m
        if row < count:
            kin[count:m] = [net.nodes[row] in edge for edge in net.edges]
        else:
            kin[[net.nodes.index(end) for end in net.edges[row - count]]] = True
        above, below = kin & (rows < row), kin & (rows > row) & (shared == sizes)
    found: dict[str, Any] = {}
    for key, flags in (("parents", above), ("parts", below)):
        groups = ((level, own[flags[own]]) for level, own in view.now.tags.items())
        found[key] = [
            {"level": level, "count": len(own), "series": list(map(view.entry, _largest(view, own, RELATIVES)))}
            for level, own in groups
            if len(own)
        ]
    return found
