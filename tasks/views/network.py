"""The network as the page draws it, whole or around one node, and the preview of closing an edge."""

import math
from typing import Any

import networkx as nx
import numpy as np

from flowrec.arrays import Ints
from flowrec.errors import InputError
from flowrec.network import Network
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.views.attention import ROWS, limit_rows
from flowrec.tasks.views.report.network import layout
from flowrec.tasks.views.versions import largest
from flowrec.tasks.views.view import View
from flowrec.tasks.views.whatif import what_if

WHOLE, NEAR = 200, 40  # edges of a network that is drawn whole, and those of one node in a larger


def _network(view: View) -> Network:
    if not isinstance(structure := view.live.structure, Network):
        raise InputError("this forecast is of a hierarchy, which has no edges")
    return structure


def picture(view: View, focus: str = "") -> dict[str, Any]:
    net, values, closed = _network(view), view.now.tables["forecast"], view.live.routing.closed
    count, sizes = len(net.nodes), np.abs(view.totals)
    if focus and focus not in net.nodes:
        raise InputError(f"the network has no node {focus!r}")
    if not focus and len(net.edges) > WHOLE:
        focus = net.nodes[int(sizes[:count].argmax())]
    drawn = _around(view, net, focus) if focus else np.arange(len(net.edges))
    places, rows = layout(nx.DiGraph([net.edges[k] for k in drawn])), {node: k for k, node in enumerate(net.nodes)}
    shut, edges = np.zeros(values.shape[1], dtype=bool), []
    for k in drawn:
        (source, target), upper = net.edges[k], view.upper[count + k]
        edges.append(
            {"id": net.ids[count + k], "source": source, "target": target, "flow": values[count + k]}
            | {"capacity": np.where(np.isfinite(upper), upper, np.nan), "closed": closed.get((source, target), shut)}
        )
    nodes = [
        {
            "id": net.ids[rows[node]],
            "name": node,
            "x": x,
            "y": y,
            "flow": values[rows[node]],
            "closed": closed.get((node,), shut),
        }
        for node, (x, y) in places.items()
    ]
    return {"focus": focus, "whole": len(net.edges) <= WHOLE, "count": len(net.edges), "nodes": nodes, "edges": edges}


def _around(view: View, net: Network, node: str) -> Ints:
    """The node's busiest edges, and the busiest over which its paths go on. Closed and full ones come first."""
    count, flows = len(net.nodes), view.now.tables["forecast"]
    edges = slice(count, net.n_aggregates)
    paths = net.A[net.nodes.index(node)].indices
    through = net.A[edges][:, paths] @ (np.abs(view.totals[net.n_aggregates + paths]) + 1e-9)
    marked = np.asarray(np.isclose(flows[edges], view.upper[edges], rtol=1e-7).any(axis=1))
    closed = view.live.routing.closed
    ranked = sorted(np.flatnonzero(through), key=lambda k: (not (marked[k] or net.edges[k] in closed), -through[k]))
    own = [k for k in ranked if node in net.edges[k]][:NEAR]
    reached = {end for k in own for end in net.edges[k]}
    onward = [k for k in ranked if node not in net.edges[k] and reached.intersection(net.edges[k])]
    return np.array(own + onward[: 2 * NEAR - len(own) // 2], dtype=int)


def switch_event(view: View, source: str, target: str, step: int) -> Record:
    """It closes the edge from this step on, or restores it if it is closed then."""
    if (source, target) not in _network(view).edges or not 0 <= step < len(view.periods):
        raise InputError(f"the network has no edge {source}->{target} at that time")
    closed, when = view.live.routing.closed.get((source, target)), view.now.calendar.text(view.periods[step])
    verb, kind = ("restore", "restore_edge") if closed is not None and closed[step] else ("close", "remove_edge")
    name = f"{verb} {source}->{target} from {when} in version {view.version.number}"
    return {"id": name, "type": kind, "source": source, "target": target, "effective": when}


def preview(view: View, source: str, target: str, step: int) -> dict[str, Any]:
    found = what_if(view.config, [event := switch_event(view, source, target, step)])
    edges = found.changes[found.changes["level"] == "edge"]
    moved = edges.groupby("unique_id")["change"].sum()
    return {
        "event": event,
        "problems": [*found.rejected, *found.warnings],
        "changes": largest(edges, ROWS).to_dict("records"),
        "moved": moved.loc[moved.abs().nlargest(500).index].to_dict(),
        "stranded": list(found.stranded.items())[:ROWS],
        "stranded_total": math.fsum(found.stranded.values()),
        "binding": limit_rows(view, found.binding.to_numpy().tolist()),
    }
