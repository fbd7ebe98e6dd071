"""Lives through many nights of a small network with constant demand, beside a plain model of the truth.

A life is 40 steps. `FLOWREC_LIVES` sets their number in the slow test, and `FLOWREC_SEED` picks others.
"""

import copy
import os
import tempfile

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from flowrec.tasks.export.frame import find_version
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.publish.rollback import rollback
from tests.grids import slow
from tests.projects import DAYS, PATHS, Project, flat, override

QUICK_LIVES = 4  # the fewest in which the default seed draws every rule, model, reconciler and number of windows
LIVES = int(os.environ.get("FLOWREC_LIVES", "6"))
HORIZON, FOREVER = 3, 10**6
ROUTES = {**PATHS, "far": "A>X>Y>B", "apart": "P>Q"}
DEMAND = {"direct": 10, "round": 2, "far": 1, "on": 5, "side": 3, "lone": 7, "apart": 4}
# Each pair's routes from the shortest on. Real traffic takes the longest that is open.
CHOICES = [["A>B", "A>C>B", "A>X>Y>B"], ["A>B>D", "A>C>D", "A>C>B>D", "A>X>Y>D", "A>X>Y>B>D"], ["C>D", "C>B>D"]]
EDGES = "source,target,cost\nY,D,1.5\n"
PLACES = st.sampled_from(["A>B", "C>B", "X>Y", "C>D", "E>F", "F>G0", "C"])


def day(number):
    return DAYS[0] + pd.Timedelta(days=number)


def blocked(route, closed):
    return any(f">{place}>" in f">{route}>" for place in closed)


def left(choices, closed):
    return [route for route in choices if not blocked(route, closed)]


class Truth:
    def __init__(self):
        self.switches = []  # filed, place, from when, closed
        self.openings = []  # filed, route, from when
        self.overrides = []  # filed, day, value
        self.history = {}  # by day and route

    def closed(self, when, as_of=FOREVER):
        state = {place: closed for filed, place, start, closed in self.switches if filed <= as_of and start <= when}
        return {place for place, closed in state.items() if closed}

    def flows(self, demand, closed, taken):
        found = dict.fromkeys(demand, 0.0)
        for route, amount in demand.items():
            choices = next((one for one in CHOICES if route in one), [])
            for host in taken(choices) if blocked(route, closed) else [route]:
                found[host] = found.get(host, 0) + amount
        return found

    def happens(self, when):
        demand = {ROUTES[name]: amount for name, amount in DEMAND.items()}
        demand |= {route: 21 for _, route, start in self.openings if start < when}  # a new feed starts a day late
        closed = self.closed(when)
        self.history[when] = self.flows(demand, closed, lambda choices: left(choices, closed)[-1:])
        return self.history[when]

    def expected(self, as_of, when):
        past = {number: flows for number, flows in self.history.items() if number <= as_of}
        seen, closed = {route for flows in past.values() for route in flows if flows[route]}, self.closed(when, as_of)
        demand = {ROUTES[name]: amount for name, amount in DEMAND.items()}
        for filed, route, start in self.openings:
            demand[route] = 21 if route in seen else 15 * (filed <= as_of and start <= when)
        for filed, number, value in self.overrides:
            if filed <= as_of and number == when:
                demand["P>Q"] = (3 * 4 + value) / 4  # its two nodes and its edge still say 4

        def observed(choices):
            """Where the flow last went with the same routes shut, during this closure; or else the shortest way."""
            for number in sorted(past, reverse=True):
                then = self.closed(number, as_of)
                if not any(blocked(route, then) for route in choices if route in demand):
                    break
                same = all(blocked(one, then) == blocked(one, closed) for one in choices if one in {*seen, *demand})
                if same and any(past[number].get(route) for route in choices):
                    return left(choices, then)[-1:]
            return left(choices, closed)[:1]

        return {route: flow for route, flow in self.flows(demand, closed, observed).items() if flow}


@seed(int(os.environ.get("FLOWREC_SEED", "0")))
class Nights(RuleBasedStateMachine):
    @initialize(
        model=st.sampled_from(["Naive", "SeasonalNaive"]),
        windows=st.integers(0, 1),
        reconciler=st.sampled_from(["flowrec", "bu"]),
    )
    def first_night(self, model, windows, reconciler):
        self.folder, self.truth, self.today = tempfile.TemporaryDirectory(), Truth(), len(DAYS) - 1
        self.marks, self.undoable = [], None  # today's versions, each with what was then true
        self.delivered, self.blind, self.names = [], set(), {route: name for name, route in ROUTES.items()}
        self.project = Project(self.folder.name, flat(far=1, apart=4), models=[model], backtest={"windows": windows})
        self.project.write("paths.csv", pd.DataFrame({"path_id": list(ROUTES), "nodes": list(ROUTES.values())}))
        self.project.write("edges.csv", EDGES).set(network={"paths": "paths.csv", "edges": "edges.csv"})
        self.ours = reconciler == "flowrec"
        self.project.set(reconcilers={reconciler: {"lower": 0} if self.ours else {}}).run()

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def write_days(self, count, form):
        rows, self.marks, self.undoable = [], [], None
        for self.today in range(self.today + 1, self.today + 1 + count):  # noqa: B020
            flows = self.truth.happens(self.today)
            for route in {*flows, *(route for past in self.truth.history.values() for route in past)}:
                if flows.get(route) or form != "absent":
                    rows.append(
                        (day(self.today), self.names.get(route, route), flows.get(route) or {"zero": 0}.get(form))
                    )
        self.rows = pd.DataFrame(rows, columns=["ds", "unique_id", "y"])
        self.project.write("history.csv", self.rows)

    def file(self, event):
        event |= {"id": str(len(self.delivered))}
        self.delivered.append(event)
        assert not self.project.update(event).rejected
        self.undoable = (event["id"], self.marks[-1][1]) if self.marks else None

    def switch(self, place, start, filed, dated=True):
        """Returns the event that closes the place if it is to stay open, and else restores it."""
        closing, nodes = place not in self.truth.closed(FOREVER), place.split(">")
        self.truth.switches.append((filed, place, start, closing))
        where = {"node": nodes[0]} if len(nodes) == 1 else dict(zip(("source", "target"), nodes, strict=True))
        kind = f"{'remove' if closing else 'restore'}_{'node' if len(nodes) == 1 else 'edge'}"
        return {"type": kind, **where, "effective": str(day(start).date()) if dated else None}

    def last_change(self, place):
        return max((start for _, other, start, _ in self.truth.switches if other == place), default=0)

    @rule(count=st.sampled_from([1, 1, 2, 5, 20]), form=st.sampled_from(["zero", "empty", "absent"]))
    def nights_pass(self, count, form):
        self.write_days(count, form)
        self.project.run()

    @rule(place=PLACES, ahead=st.sampled_from([0, 0, 1, 2, 5]), mode=st.sampled_from(["local", "exact"]))
    def close_or_restore(self, place, ahead, mode):
        if place != "F>G0" or any(flows.get(place) for flows in self.truth.history.values()):
            start = max(self.today + 1 + ahead, self.last_change(place))
            self.file(self.switch(place, start, self.today, start > self.today + 1) | {"mode": mode})

    @rule(place=st.sampled_from(["C>B", "E>F"]), late=st.integers(1, 3), form=st.sampled_from(["zero", "empty"]))
    def file_late(self, place, late, form):
        if self.last_change(place) <= self.today:
            event = self.switch(place, self.today + 1, self.today + late)
            self.blind.update(range(self.today + 1, self.today + late))
            self.write_days(late, form)
            self.project.run()
            self.file(event)

    @rule(ahead=st.sampled_from([0, 2, 4]))
    def add_edge(self, ahead):
        node, start = f"G{len(self.truth.openings)}", self.today + 1 + ahead
        self.names[f"F>{node}"] = node
        self.truth.openings.append((self.today, f"F>{node}", start))
        event = {"type": "add_edge", "source": "F", "target": node, "paths": {node: ["F", node]}, "forecast": 15}
        self.file(event | {"effective": str(day(start).date())})

    @precondition(lambda self: self.ours)
    @rule(step=st.integers(1, HORIZON), value=st.sampled_from([0, 8, 40]))
    def override(self, step, value):
        self.truth.overrides.append((self.today, self.today + step, value))
        self.file(override("apart", value, ds=str(day(self.today + step).date())))

    @rule()
    def mistype_and_correct(self):
        self.write_days(1, "zero")
        self.project.write("history.csv", self.rows.assign(y=self.rows.y * 100)).run()
        self.project.write("history.csv", self.rows).run()

    @rule(back=st.integers(1, 12))
    def backfill(self, back):
        if (as_of := self.today - back) not in self.blind:
            self.project.run(str(day(as_of).date()))
            self.check(as_of)

    @rule(keep=st.integers(1, 2))
    def prune(self, keep):
        self.project.store.remove("outbox")
        prune(self.project.config, keep)

    @precondition(lambda self: self.delivered)
    @rule(data=st.data())
    def redeliver(self, data):
        receipt = self.project.update(data.draw(st.sampled_from(self.delivered)))
        assert receipt.repeats and not receipt.version and not receipt.rejected

    @precondition(lambda self: self.undoable)
    @rule()
    def revoke(self):
        """The last event, which may be a revoke itself."""
        name, before = self.undoable
        vars(self.truth).update(copy.deepcopy(before))
        self.file({"type": "revoke", "event": name})

    @precondition(lambda self: len(self.marks) > 1)
    @rule(data=st.data())
    def roll_back(self, data):
        version, before = data.draw(st.sampled_from(self.marks))
        if version.kept(self.project.store):
            vars(self.truth).update(copy.deepcopy(before))
            self.undoable = None
            rollback(self.project.config, version.number)

    @rule()
    def roll_back_a_night_and_run_it_again(self):
        yesterday, numbers = find_version(self.project.config), self.project.export()
        self.nights_pass(1, "zero")
        rollback(self.project.config, yesterday.number)
        assert self.project.export().equals(numbers)
        self.project.run()

    @invariant()
    def the_forecast_is_the_truth(self):
        self.marks.append((find_version(self.project.config), copy.deepcopy(vars(self.truth))))
        self.check(self.today)

    def check(self, as_of):
        table, routes = (
            self.project.forecast(str(day(as_of).date())),
            {name: route for route, name in self.names.items()},
        )
        for step in range(1, HORIZON + 1):
            flows = table[day(as_of + step)].filter(like="path:").rename(lambda name: routes.get(name[5:], name[5:]))
            assert flows[flows.abs() > 1e-3].to_dict() == pytest.approx(
                self.truth.expected(as_of, as_of + step), abs=1e-3
            )


@pytest.mark.parametrize("lives", [QUICK_LIVES, *slow([LIVES])])
def test_the_forecast_is_the_truth_through_many_nights(lives):
    options = settings(
        max_examples=lives,
        stateful_step_count=40,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Nights, settings=options)
