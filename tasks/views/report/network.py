"""Draws a network with its flows, and marks binding capacities and closures."""

from collections.abc import Collection
from typing import Any

import networkx as nx
import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.network import Network
from flowrec.tasks.views.report.charts import COLOURS, GREY, RED, drawing, short

MOST_EDGES, MOST_LABELS = 200, 90


def draw(network: Network, values: Floats, full: Mask, closed: Collection[tuple[str, ...]]) -> tuple[str, int]:
    """The picture, and how many edges are in it: the marked ones, then those with the most flow."""
    from matplotlib.collections import LineCollection

    count, flow, svg = len(network.nodes), np.abs(values).mean(axis=1), list[str]()
    rows = {edge: count + k for k, edge in enumerate(network.edges)}
    nodes = {node: k for k, node in enumerate(network.nodes)}
    edges = sorted(rows, key=lambda edge: (not (full[rows[edge]] or edge in closed), -flow[rows[edge]]))[:MOST_EDGES]
    graph = nx.DiGraph(edges)
    places = layout(graph)
    most = max(flow[rows[edge]] for edge in edges) or 1.0
    with drawing(7.5 if len(graph) > 15 else 4, svg) as figure:
        axes = figure.add_axes((0.06, 0.02, 0.84, 0.96))
        kinds = {edge: RED if full[rows[edge]] else "#222" if edge in closed else COLOURS[0] for edge in edges}
        for colour, alpha, style in ((COLOURS[0], 0.35, "-"), (RED, 0.9, "-"), ("#222", 0.9, ":")):
            own = [edge for edge in edges if kinds[edge] == colour]
            widths = [(0.3 if alpha < 0.5 else 1.5) + 7 * flow[rows[edge]] / most for edge in own]
            lines = [[places[end] for end in edge] for edge in own]
            axes.add_collection(LineCollection(lines, colors=colour, linewidths=widths, alpha=alpha, linestyles=style))
        sizes = np.array([flow[nodes[node]] for node in graph])
        colours = [RED if full[nodes[node]] else "#222" if (node,) in closed else GREY for node in graph]
        axes.scatter(
            *np.array([places[node] for node in graph]).T, 8 + 120 * sizes / (sizes.max() or 1), colours, zorder=3
        )
        taken: list[Any] = []
        span = np.ptp(np.array(list(places.values())), axis=0) + 1e-9
        for node in sorted(graph, key=lambda node: -flow[nodes[node]])[:MOST_LABELS]:
            at, width = places[node] / span, 0.008 * len(label := short(node, 22)) + 0.01
            if not any(abs(at[1] - y) < 0.017 and at[0] < x + w and x < at[0] + width for x, y, w in taken):
                taken.append((*at, width))
                box = {"facecolor": "white", "alpha": 0.7, "pad": 0.5, "linewidth": 0}
                axes.annotate(
                    label, places[node], (7, 0), textcoords="offset points", va="center", fontsize=7.5, bbox=box
                )
        axes.set_axis_off()
    return svg[0], len(edges)


def layout(graph: nx.DiGraph) -> dict[str, Any]:
    """Left to right in layers where flow has one direction, and otherwise by distance."""
    if not nx.is_directed_acyclic_graph(graph):
        plain = graph.to_undirected()
        lengths = dict(nx.shortest_path_length(plain))
        far = 1 + max(max(row.values()) for row in lengths.values())
        distances = {one: {other: lengths[one].get(other, far) for other in plain} for one in plain}
        return nx.kamada_kawai_layout(plain, distances, nx.spectral_layout(plain) if len(plain) > 3 else None)
    places: dict[str, Any] = {}
    for depth, layer in enumerate(nx.topological_generations(graph)):
        layer.sort(key=lambda node: np.mean([places[before][1] for before in graph.pred[node]] or [0]))
        places |= {node: np.array([depth, (k + 0.5) / len(layer)]) for k, node in enumerate(layer)}
    return places
