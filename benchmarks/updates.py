"""Times each kind of event on two sizes of network, beside hierarchicalforecast solving everything again."""

import statistics
import time
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import cases, peer
from benchmarks.harness import argument_parser, format_duration, print_heading, print_machine, print_row, time_median
from flowrec import AddEdge, LiveForecast, Network, RemoveEdge, SetForecast
from flowrec.updates.events import Event

HORIZON = 12
TOLERANCE = 1e3  # so wide that the keep test passes every nudge
KEEP_TEST = "Keep test"

# How many events of each kind are timed.
NUDGES = 999
EXACT_UPDATES = 9
ADDITIONS = 15
REMOVALS = 9

PATHS_PER_ADDITION = 20
REMOVAL_STRIDE = 37  # between the removed edges, in the list of those that leave the second layer


class Timings(NamedTuple):
    seconds_by_event: dict[str, float]
    peer_seconds: float


def median_seconds(live: LiveForecast, events: Iterable[Event], expected_action: str) -> float:
    """Applies the events in turn, and exits if one is not handled in the way that is to be timed."""
    times = []
    for event in events:
        started = time.perf_counter()
        action = live.apply(event).action
        times.append(time.perf_counter() - started)
        if action != expected_action:
            raise SystemExit(f"{event} was {action}, not {expected_action}")
    return statistics.median(times)


def new_edge(number: int, routes: list[tuple[str, ...]]) -> AddEdge:
    """Returns an edge between two new nodes, with a path for each route that takes it after its second node."""
    source = f"in{number}"
    target = f"out{number}"
    paths = {f"new{number}.{index}": [*route[:2], source, target, *route[2:]] for index, route in enumerate(routes)}
    return AddEdge(source, target, paths, 100.0)


def time_events(case: str) -> Timings:
    """Applies each kind of event in turn to one live forecast, and then times the peer on the unchanged network."""
    network = Network.from_paths(cases.layered_paths(case))
    base = cases.base_forecasts(network, HORIZON)
    live = LiveForecast(network, base, tolerance=TOLERANCE)

    rng = np.random.default_rng(0)
    rows = rng.integers(len(network), size=NUDGES)
    routes = [network.route(path) for path in rng.integers(network.n_bottom, size=PATHS_PER_ADDITION)]
    middle_edges = [edge for edge in network.edges if edge[0].startswith("L1")]

    nudges = [SetForecast(network.ids[row], 0, base[row, 0] + 1, mode="local") for row in rows]
    # These series have been nudged by 1 already, so this moves them by 1 more.
    exact_updates = [SetForecast(network.ids[row], 0, base[row, 0] + 2, mode="exact") for row in rows[:EXACT_UPDATES]]
    additions = [new_edge(number, routes) for number in range(ADDITIONS)]
    removals = [RemoveEdge(*middle_edges[REMOVAL_STRIDE * number]) for number in range(REMOVALS)]

    seconds_by_event = {
        KEEP_TEST: median_seconds(live, nudges, "kept"),
        "Exact update of one forecast": median_seconds(live, exact_updates, "solved"),
        f"Local addition of {PATHS_PER_ADDITION} paths": median_seconds(live, additions, "local"),
        "Local removal of a middle edge": median_seconds(live, removals, "local"),
    }
    peer_seconds = time_median(partial(peer.sparse_mint().fit_predict, network.S, base)).seconds
    return Timings(seconds_by_event, peer_seconds)


def growth_cells(small_seconds: float, large_seconds: float) -> list[str]:
    return [format_duration(small_seconds), format_duration(large_seconds), f"{large_seconds / small_seconds:.1f}×"]


def main() -> None:
    argument_parser(__doc__).parse_args()
    print_machine()
    small = time_events("44k")
    large = time_events("1m")

    print_heading("Updates", "Event", "44,000 paths", "1,000,000 paths", "Growth", "Peer at 1,000,000 ÷ ours")
    for event, seconds in large.seconds_by_event.items():
        # The keep test solves nothing, so it is not set against the peer's solve.
        speedup = "" if event == KEEP_TEST else f"{large.peer_seconds / seconds:,.0f}×"
        print_row([event, *growth_cells(small.seconds_by_event[event], seconds), speedup])
    print_row(["Peer, solving again", *growth_cells(small.peer_seconds, large.peer_seconds), ""])


if __name__ == "__main__":
    main()
