import networkx as nx
import numpy as np
import pandas as pd
import pytest

from flowrec import Hierarchy, InputError, Network, random_history, random_network


def test_a_node_counts_once_on_a_path():
    net = Network.from_paths({"loop": ["A", "B", "A", "C"]})
    assert net.ids == ["node:A", "node:B", "node:C", "edge:A->B", "edge:B->A", "edge:A->C", "path:loop"]
    assert (net.S.toarray() == 1).all()


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        ({"p": ["A", "B", "A", "B"]}, "repeats the edge A->B"),
        ({"p": ["A"]}, "at least two nodes"),
        ({"p": ["A->B", "C"], "q": ["A", "B->C"]}, "share the id 'edge:A->B->C'"),
        ({"node:A": ["A", "B"]}, "also another series' id"),
        ({"p": list(range(1001))}, "over the limit"),
    ],
)
def test_bad_paths_are_refused(paths, cause):
    with pytest.raises(InputError, match=cause):
        Network.from_paths(paths)


def test_a_graph_gives_its_simple_paths_up_to_a_cap():
    graph = nx.gnp_random_graph(8, 0.4, seed=1, directed=True)
    found = Network.from_networkx(graph, sources=[0], targets=[7]).paths.values()
    assert set(found) == {tuple(map(str, path)) for path in nx.all_simple_paths(graph, 0, 7)}
    with pytest.raises(InputError, match="too many paths"):
        Network.from_networkx(nx.complete_graph(40), sources=[0], targets=[1], max_paths=1000)


def test_groups_keep_one_name_at_two_levels_apart_and_refuse_collisions():
    frame = pd.DataFrame({"State": ["NY", "NY"], "City": ["NY", "a/b=c"]})
    tree = Hierarchy.from_groups(frame, [["State"], ["State", "City"]])
    assert tree.ids == ["total", "State=NY", "State=NY/City=NY", "State=NY/City=a/b=c"]
    with pytest.raises(InputError, match="share the id 'State=a/City=b'"):
        Hierarchy.from_groups(
            pd.DataFrame({"State": ["a", "a/City=b"], "City": ["b", "c"]}), [["State"], ["State", "City"]]
        )


@pytest.mark.parametrize(("nodes", "edges"), [(10, 10), (30, 90), (20, 400)])
def test_simulated_networks_run_from_sources_to_sinks(nodes, edges):
    net = random_network(nodes, edges, max_paths=200, seed=1)
    graph = nx.DiGraph(net.edges)
    assert len(net.nodes) <= nodes and len(net.edges) <= edges and net.n_bottom <= 200
    for route in net.paths.values():
        assert graph.in_degree(route[0]) == graph.out_degree(route[-1]) == 0 and len(set(route)) == len(route) > 2
    assert net.paths == random_network(nodes, edges, max_paths=200, seed=1).paths
    history = random_history(net, 30)
    assert net.incoherence(history) == 0 and history.min() >= 0 and np.ptp(history, axis=1).all()
