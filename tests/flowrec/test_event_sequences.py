"""Random event sequences on meshed networks, against invariants and a fresh solve."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from flowrec import (
    AddEdge,
    LiveForecast,
    Network,
    RemoveEdge,
    RemoveNode,
    RestoreEdge,
    RestoreNode,
    SetForecast,
    reconcile,
)
from tests.networks import mesh, noisy

HORIZON = 3
picks, modes, starts = (
    st.integers(0, 10**6),
    st.sampled_from(["local", "local", "exact"]),
    st.sampled_from([0, 0, 1, 2]),
)


class Events(RuleBasedStateMachine):
    @initialize(
        seed=st.integers(0, 500),
        loss=st.sampled_from(["l2", "l1"]),
        weights=st.sampled_from([None, "structural"]),
        tolerance=st.sampled_from([0.0, 6.0]),
    )
    def start(self, seed, loss, weights, tolerance):
        net = mesh(seed, nodes=8, paths=18)
        truth, base = noisy(net, seed, HORIZON)
        capped = np.random.default_rng(seed).choice(net.tags["edge"], 5, replace=False)
        self.upper = {net.ids[row]: truth[row] * 1.2 for row in capped}
        self.settings = {"loss": loss, "weights": weights, "lower": 0}
        self.live = LiveForecast(net, base, upper=self.upper, tolerance=tolerance, **self.settings)
        self.closed, self.born, self.tolerance, self.from_optimum = {}, dict.fromkeys(net.paths, 0), tolerance, True

    def table(self):
        return defaultdict(lambda: np.zeros(HORIZON), zip(self.live.structure.ids, self.live.values, strict=True))

    def totals(self):
        """By origin and destination: what flows, plus what is reported as stranded."""
        totals = defaultdict(lambda: np.zeros(HORIZON))
        for name, route in self.live.structure.paths.items():
            totals[route[0], route[-1]] += self.live[name] + self.live.stranded.get(f"path:{name}", 0)
        return totals

    def blocked(self, route, step):
        places = {*((node,) for node in route), *zip(route, route[1:], strict=False)}
        return any(self.closed[place][step] for place in places & set(self.closed))

    def is_open(self, name, step):
        if name not in self.born:  # a detour is there while it carries someone's demand
            return not self.live._state.routing.sheet.inactive[
                self.live._state.routing.topology.slot(f"path:{name}"), step
            ]
        return step >= self.born[name] and not self.blocked(self.live.structure.paths[name], step)

    def apply(self, event):
        before = self.table()
        update = self.live.apply(event)
        after = self.table()
        change = np.linalg.norm([after[series] - before[series] for series in {*before, *after}])
        assert update.change == pytest.approx(change, abs=1e-7)
        assert change <= update.bound + 1e-7
        if event.mode == "exact":
            self.assert_near_a_fresh_solve(0.0)
        self.from_optimum = update.action == "solved" or (self.from_optimum and update.action == "kept")
        return update

    def assert_near_a_fresh_solve(self, tolerance):
        structure, squares = self.live.structure, 0.0
        for step in range(HORIZON):
            paths = {name: route for name, route in structure.paths.items() if self.is_open(name, step)}
            if not paths:
                continue
            net = Network.from_paths(paths)
            rows = structure.rows(net.ids)
            base, ours = self.live.base[rows, step], self.live.values[rows, step]
            upper = {series: bound[step] for series, bound in self.upper.items() if series in net.ids}
            fresh = reconcile(net, base, upper=upper, **self.settings)
            if self.settings["loss"] == "l1":
                weights = 1 / net.S.toarray().sum(axis=1) if self.settings["weights"] else 1
                assert (weights * np.abs(ours - base)).sum() == pytest.approx(fresh.objective, abs=1e-6)
            else:
                squares += ((ours - fresh.values) ** 2).sum()
        assert np.sqrt(squares) <= tolerance + 1e-6

    @rule(pick=picks, step=st.integers(0, HORIZON - 1), by=st.floats(-4, 4), mode=modes)
    def forecast(self, pick, step, by, mode):
        structure = self.live.structure
        names = [name for name in structure.paths if self.is_open(name, step)]
        if names:
            route = structure.paths[name := names[pick % len(names)]]
            series = [f"path:{name}", f"node:{route[0]}", f"edge:{route[0]}->{route[1]}"][pick % 3]
            value = self.live.base[structure.ids.index(series), step] + by
            self.apply(SetForecast(series, step, value, mode=mode))
            if self.from_optimum:
                self.assert_near_a_fresh_solve(self.tolerance)

    @rule(pick=picks, flow=st.floats(0, 30), start=starts, mode=modes)
    def add(self, pick, flow, start, mode):
        routes = [r for r in self.live.structure.paths.values() if not any(self.blocked(r, s) for s in range(HORIZON))]
        if not routes:
            return
        route, node = routes[pick % len(routes)], f"new{len(self.born)}"
        paths = {f"{node}a": [node, *route], f"{node}b": [node, route[0]]}
        self.born |= dict.fromkeys(paths, start)
        update = self.apply(AddEdge(node, route[0], paths, flow, start=start, mode=mode))
        if mode == "local":
            carried = self.live[f"edge:{node}->{route[0]}"] + sum(update.stranded.get(f"path:{p}", 0) for p in paths)
            np.testing.assert_allclose(carried, flow * (np.arange(HORIZON) >= start), atol=1e-9)

    def reroute(self, event, closed):
        before = self.totals()
        self.closed.setdefault(event.place, np.zeros(HORIZON, bool))[event.start :] = closed
        update, after = self.apply(event), self.totals()
        if event.mode == "local":
            assert update.action == "local"
            for ends in {*before, *after}:
                np.testing.assert_allclose(after[ends], before[ends], atol=1e-8)

    @rule(pick=picks, node=st.sampled_from([False, False, True]), start=starts, mode=modes)
    def remove(self, pick, node, start, mode):
        nodes, edges = self.live.structure.nodes, self.live.structure.edges
        kind, place = (RemoveNode, [nodes[pick % len(nodes)]]) if node else (RemoveEdge, edges[pick % len(edges)])
        self.reroute(kind(*place, start=start, mode=mode), True)

    @precondition(lambda self: any(steps.any() for steps in self.closed.values()))
    @rule(pick=picks, start=starts, mode=modes)
    def restore(self, pick, start, mode):
        places = [place for place, steps in self.closed.items() if steps.any()]
        place = places[pick % len(places)]
        self.reroute((RestoreNode if len(place) == 1 else RestoreEdge)(*place, start=start, mode=mode), False)

    @invariant()
    def coherent_and_within_bounds(self):
        structure, values = self.live.structure, self.live.values
        np.testing.assert_allclose(structure.S @ values[structure.n_aggregates :], values, atol=1e-8)
        assert (values >= 0).all()
        assert all((self.live[series] <= bound).all() for series, bound in self.upper.items())

    @invariant()
    def closed_places_carry_nothing(self):
        for name, route in self.live.structure.paths.items():
            assert not any(self.live[name][step] for step in range(HORIZON) if self.blocked(route, step))


TestEvents = Events.TestCase
TestEvents.settings = settings(
    max_examples=60,
    stateful_step_count=14,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
