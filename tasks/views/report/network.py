"""Draws a network with its flows, and marks binding capacities and closures."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import networkx as nx
import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.network import Network
from flowrec.tasks.views.report.drawing import BLUE, GREY, RED, shorten, styled_figure, to_svg

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Place = tuple[str, ...]  # a node alone, or the two ends of an edge
Positions = dict[str, Floats]  # each node's x and y

MAX_EDGES = 200
MAX_LABELS = 90
MAX_LABEL_LENGTH = 22
MAX_NODES_IN_LOW_FIGURE = 15
MIN_SPECTRAL_NODES = 4  # The layout of a smaller graph starts from NetworkX's default.
# These sizes are in points, or square points. The largest flow gets the whole extra, and others their share of it.
EXTRA_EDGE_WIDTH = 7
MIN_NODE_AREA = 8
EXTRA_NODE_AREA = 120
# The room that a label takes is estimated in shares of the picture's width and height.
CHARACTER_WIDTH = 0.008
LABEL_GAP = 0.01
LABEL_HEIGHT = 0.017
MIN_EXTENT = 1e-9  # This avoids dividing by zero when all nodes lie on a line.


class Picture(NamedTuple):
    svg: str
    drawn_count: int  # of edges
    edge_count: int  # in the whole network


class _Style(NamedTuple):
    node_colour: str
    edge_colour: str
    opacity: float
    line: str
    min_width: float


ORDINARY = _Style(node_colour=GREY, edge_colour=BLUE, opacity=0.35, line="-", min_width=0.3)
FULL = _Style(node_colour=RED, edge_colour=RED, opacity=0.9, line="-", min_width=1.5)
CLOSED = _Style(node_colour="#222", edge_colour="#222", opacity=0.9, line=":", min_width=1.5)


class _LabelBox(NamedTuple):
    x: float
    y: float
    width: float

    def overlaps(self, other: "_LabelBox") -> bool:
        same_line = abs(self.y - other.y) < LABEL_HEIGHT
        return same_line and self.x < other.x + other.width and other.x < self.x + self.width


def draw(network: Network, values: Floats, is_full: Mask, closed: Collection[Place]) -> Picture:
    """Draws up to `MAX_EDGES` edges: the full and the closed ones, and then those with the most flow.

    `values` is the forecast, of shape (series, steps). `is_full` marks the series that reach their capacity.
    """
    places: list[Place] = [(node,) for node in network.nodes]  # in the order of the network's rows
    places += network.edges
    flows = dict(zip(places, np.abs(values[: len(places)]).mean(axis=1), strict=True))
    styles = dict.fromkeys(places, ORDINARY)
    styles |= dict.fromkeys(closed, CLOSED)
    styles |= {place: FULL for row, place in enumerate(places) if is_full[row]}

    edges = sorted(network.edges, key=lambda edge: (styles[edge] is ORDINARY, -flows[edge]))[:MAX_EDGES]
    graph = nx.DiGraph(edges)
    nodes = list(graph)
    positions = layout(graph)
    with styled_figure(4 if len(nodes) <= MAX_NODES_IN_LOW_FIGURE else 7.5) as figure:
        axes = figure.add_axes((0.06, 0.02, 0.84, 0.96))
        _draw_edges(axes, edges, positions, flows, styles)
        _draw_nodes(axes, nodes, positions, flows, styles)
        busiest_first = sorted(nodes, key=lambda node: -flows[(node,)])
        _draw_labels(axes, busiest_first[:MAX_LABELS], positions)
        axes.set_axis_off()
        return Picture(to_svg(figure), len(edges), len(network.edges))


def _draw_edges(
    axes: "Axes", edges: Collection[Place], positions: Positions, flows: dict[Place, float], styles: dict[Place, _Style]
) -> None:
    from matplotlib.collections import LineCollection

    largest_flow = max(flows[edge] for edge in edges) or 1.0
    for style in (ORDINARY, FULL, CLOSED):
        styled_edges = [edge for edge in edges if styles[edge] is style]
        segments = [np.array([positions[source], positions[target]]) for source, target in styled_edges]
        widths = [style.min_width + EXTRA_EDGE_WIDTH * flows[edge] / largest_flow for edge in styled_edges]
        lines = LineCollection(
            segments, colors=style.edge_colour, linewidths=widths, alpha=style.opacity, linestyles=style.line
        )
        axes.add_collection(lines)


def _draw_nodes(
    axes: "Axes", nodes: list[str], positions: Positions, flows: dict[Place, float], styles: dict[Place, _Style]
) -> None:
    xs, ys = np.array([positions[node] for node in nodes]).T
    node_flows = np.array([flows[(node,)] for node in nodes])
    areas = MIN_NODE_AREA + EXTRA_NODE_AREA * node_flows / (node_flows.max() or 1)
    colours = [styles[(node,)].node_colour for node in nodes]
    axes.scatter(xs, ys, areas, colours, zorder=3)


def _draw_labels(axes: "Axes", nodes: list[str], positions: Positions) -> None:
    """Labels the nodes in this order, and skips a label that would overlap an earlier one."""
    extent = np.ptp(np.array(list(positions.values())), axis=0) + MIN_EXTENT
    background = {"facecolor": "white", "alpha": 0.7, "pad": 0.5, "linewidth": 0}
    taken: list[_LabelBox] = []
    for node in nodes:
        label = shorten(node, MAX_LABEL_LENGTH)
        x, y = positions[node]
        box = _LabelBox(x / extent[0], y / extent[1], CHARACTER_WIDTH * len(label) + LABEL_GAP)
        if not any(box.overlaps(other) for other in taken):
            taken.append(box)
            axes.annotate(label, (x, y), (7, 0), textcoords="offset points", va="center", fontsize=7.5, bbox=background)


def layout(graph: nx.DiGraph) -> Positions:
    """Places the nodes from left to right in layers, or by their distances if the graph has a cycle."""
    if nx.is_directed_acyclic_graph(graph):
        return _layout_in_layers(graph)
    return _layout_by_distance(graph.to_undirected())


def _layout_in_layers(graph: nx.DiGraph) -> Positions:
    """Orders each layer by the mean height of its nodes' predecessors, so that fewer edges cross."""
    positions: Positions = {}

    def predecessors_height(node: str) -> float:
        heights = [positions[predecessor][1] for predecessor in graph.pred[node]]
        return float(np.mean(heights)) if heights else 0.0

    for depth, layer in enumerate(nx.topological_generations(graph)):
        for rank, node in enumerate(sorted(layer, key=predecessors_height)):
            positions[node] = np.array([depth, (rank + 0.5) / len(layer)])
    return positions


def _layout_by_distance(graph: nx.Graph) -> Positions:
    """Keeps nodes as far apart as their shortest path is long. Unconnected nodes count as one further than any."""
    hops = dict(nx.shortest_path_length(graph))
    unconnected = 1 + max(max(to_others.values()) for to_others in hops.values())
    distances = {node: {other: hops[node].get(other, unconnected) for other in graph} for node in graph}
    start = nx.spectral_layout(graph) if len(graph) >= MIN_SPECTRAL_NODES else None
    return nx.kamada_kawai_layout(graph, distances, start)
