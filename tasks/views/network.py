"""Gives the page the network to draw, whole or around one node, and the preview of closing or restoring an edge.

A network's rows are its nodes, then its edges, and then its paths. An edge's *index* is its position among the edges.
"""

import math

import networkx as nx
import numpy as np

from flowrec.errors import InputError
from flowrec.network import Network
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.views.attention import MAX_ROWS, limit_rows
from flowrec.tasks.views.report.network import layout
from flowrec.tasks.views.report.prices import AT_LIMIT_TOLERANCE, BindingLimit
from flowrec.tasks.views.versions import largest_differences
from flowrec.tasks.views.view import Json, View
from flowrec.tasks.views.whatif import what_if

MAX_EDGES_DRAWN_WHOLE = 200  # A network with up to this many edges is drawn whole, and a larger one around a node.
MAX_ADJACENT_EDGES = 40  # drawn at that node
MAX_ONWARD_EDGES = 80  # drawn beyond its neighbours, less one for every two adjacent edges
MAX_MOVED_EDGES = 500  # whose change a preview gives
IDLE_PATH_FLOW = 1e-9  # This is added to each path's flow, so that the edges of a path without any still count.


def _require_network(view: View) -> Network:
    structure = view.live.structure
    if not isinstance(structure, Network):
        raise InputError("this forecast is of a hierarchy, which has no edges")
    return structure


def picture(view: View, focus: str = "") -> Json:
    """Returns the nodes and edges to draw: around the node `focus`, or else all, or else around the busiest node."""
    network = _require_network(view)
    node_count = len(network.nodes)
    edge_count = len(network.edges)
    fits_whole = edge_count <= MAX_EDGES_DRAWN_WHOLE
    if focus and focus not in network.nodes:
        raise InputError(f"the network has no node {focus!r}")
    if not focus and not fits_whole:
        focus = network.nodes[int(np.abs(view.totals[:node_count]).argmax())]
    drawn = _edges_around(view, network, focus) if focus else list(range(edge_count))

    flows = view.published.tables["forecast"]
    closed_steps = view.live.routing.closed
    never_closed = np.zeros(len(view.periods), dtype=bool)
    edges = []
    for index in drawn:
        source, target = network.edges[index]
        row = node_count + index
        edges.append(
            {
                "id": network.ids[row],
                "source": source,
                "target": target,
                "flow": flows[row],
                "capacity": view.capacity(row),
                "closed": closed_steps.get((source, target), never_closed),
            }
        )

    positions = layout(nx.DiGraph([network.edges[index] for index in drawn]))
    node_rows = {node: row for row, node in enumerate(network.nodes)}
    nodes = [
        {
            "id": network.ids[node_rows[node]],
            "name": node,
            "x": x,
            "y": y,
            "flow": flows[node_rows[node]],
            "closed": closed_steps.get((node,), never_closed),
        }
        for node, (x, y) in positions.items()
    ]
    return {"focus": focus, "whole": fits_whole, "count": edge_count, "nodes": nodes, "edges": edges}


def _edges_around(view: View, network: Network, node: str) -> list[int]:
    """Returns the indices of the node's main edges, and of the main edges over which its paths go on from those."""
    ranked = _rank_edges_of_paths(view, network, node)
    adjacent = [index for index in ranked if node in network.edges[index]][:MAX_ADJACENT_EDGES]
    neighbours = {end for index in adjacent for end in network.edges[index]}
    distant = [index for index in ranked if node not in network.edges[index]]
    onward = [index for index in distant if neighbours.intersection(network.edges[index])]
    return adjacent + onward[: MAX_ONWARD_EDGES - len(adjacent) // 2]


def _rank_edges_of_paths(view: View, network: Network, node: str) -> list[int]:
    """Ranks the edges of the paths through a node: closed and full ones first, and then by those paths' flow."""
    edge_rows = slice(len(network.nodes), network.n_aggregates)
    paths = network.A[network.nodes.index(node)].indices
    path_flows = np.abs(view.totals[network.n_aggregates + paths]) + IDLE_PATH_FLOW
    flow_via_node = network.A[edge_rows][:, paths] @ path_flows
    at_capacity = np.isclose(
        view.published.tables["forecast"][edge_rows], view.upper[edge_rows], rtol=AT_LIMIT_TOLERANCE
    )
    is_full = np.asarray(at_capacity.any(axis=1))

    def rank(index: int) -> tuple[bool, float]:
        stands_out = is_full[index] or network.edges[index] in view.live.routing.closed
        return not stands_out, -flow_via_node[index]

    return sorted(np.flatnonzero(flow_via_node).tolist(), key=rank)


def switch_event(view: View, source: str, target: str, step: int) -> Record:
    """Returns the event that closes the edge from this step on, or that restores it if it is closed at that step."""
    if (source, target) not in _require_network(view).edges or not 0 <= step < len(view.periods):
        raise InputError(f"the network has no edge {source}->{target} at that time")
    closed_steps = view.live.routing.closed.get((source, target))
    is_closed = closed_steps is not None and closed_steps[step]
    verb = "restore" if is_closed else "close"
    effective = view.published.time_text(step)
    return {
        "id": f"{verb} {source}->{target} from {effective} in version {view.version.number}",
        "type": "restore_edge" if is_closed else "remove_edge",
        "source": source,
        "target": target,
        "effective": effective,
    }


def preview(view: View, source: str, target: str, step: int) -> Json:
    """Tells what the event of `switch_event` would do, and publishes nothing."""
    event = switch_event(view, source, target, step)
    outcome = what_if(view.config, [event])
    edge_changes = outcome.changes[outcome.changes["level"] == "edge"]
    change_by_edge = edge_changes.groupby("unique_id")["change"].sum()
    most_moved = change_by_edge.abs().nlargest(MAX_MOVED_EDGES).index
    limits = [BindingLimit(*row) for row in outcome.binding.to_numpy().tolist()]
    return {
        "event": event,
        "problems": [*outcome.rejected, *outcome.warnings],
        "changes": largest_differences(edge_changes, MAX_ROWS).to_dict("records"),
        "moved": change_by_edge.loc[most_moved].to_dict(),
        "stranded": list(outcome.stranded.items())[:MAX_ROWS],
        "stranded_total": math.fsum(outcome.stranded.values()),
        "binding": limit_rows(view, limits),
    }
