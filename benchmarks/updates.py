"""What an event costs at two sizes, beside hierarchicalforecast solving everything again."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from hierarchicalforecast.methods import MinTraceSparse

from benchmarks import cases
from benchmarks.harness import duration, heading, machine, options, row, timed
from flowrec import AddEdge, LiveForecast, Network, RemoveEdge, SetForecast
from flowrec.solvers.threads import cores
from flowrec.updates.events import Event


def median(live: LiveForecast, event: Callable[[int], Event], count: int, action: str) -> float:
    times = []
    for given in map(event, range(count)):
        started = time.perf_counter()
        done = live.apply(given).action
        times.append(time.perf_counter() - started)
        if done != action:
            raise SystemExit(f"{given} was {done}, not {action}")
    return statistics.median(times)


def measure(name: str) -> tuple[dict[str, float], float]:
    net = Network.from_paths(cases.layered_paths(name))
    base, rng = cases.base_forecasts(net, 12), np.random.default_rng(0)
    live, rows = LiveForecast(net, base, tolerance=1e3), rng.integers(len(net), size=999)
    routes = [net.route(path) for path in rng.integers(net.n_bottom, size=20)]
    middle = [edge for edge in net.edges if edge[0].startswith("L1")]

    def nudge(k: int, mode: str = "local") -> Event:
        return SetForecast(net.ids[rows[k]], 0, base[rows[k], 0] + 1 + (mode == "exact"), mode=mode)

    def add(k: int) -> Event:
        paths = {f"new{k}.{j}": [*route[:2], f"in{k}", f"out{k}", *route[2:]] for j, route in enumerate(routes)}
        return AddEdge(f"in{k}", f"out{k}", paths, 100.0)

    found = {
        "Keep test": median(live, nudge, len(rows), "kept"),
        "Exact update of one forecast": median(live, partial(nudge, mode="exact"), 9, "solved"),
        "Local addition of 20 paths": median(live, add, 15, "local"),
        "Local removal of a middle edge": median(live, lambda k: RemoveEdge(*middle[37 * k]), 9, "local"),
    }
    return found, timed(partial(MinTraceSparse("ols", num_threads=cores()).fit_predict, net.S, base))[0]


if __name__ == "__main__":
    options(__doc__).parse_args()
    print(machine())
    (small, peer_small), (large, peer) = measure("44k"), measure("1m")
    heading("Updates", "Event", "44,000 paths", "1,000,000 paths", "Growth", "Peer at 1,000,000 ÷ ours")
    for event, seconds in large.items():
        row(
            [
                event,
                duration(small[event]),
                duration(seconds),
                f"{seconds / small[event]:.1f}×",
                f"{peer / seconds:,.0f}×" * (event != "Keep test"),  # that is no solve
            ]
        )
    row(["Peer, solving again", duration(peer_small), duration(peer), f"{peer / peer_small:.1f}×", ""])
