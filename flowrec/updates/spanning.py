"""All steps of a routed forecast in one solve, for the forecasts and limits of periods that span several."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flowrec import arguments
from flowrec.arrays import Floats, Ints, Mask
from flowrec.constraints import Shared
from flowrec.errors import SolverError
from flowrec.prices import price_table
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.solving import Engine, unbounded
from flowrec.structure import Structure
from flowrec.updates.routing import Routing


@dataclass(frozen=True)
class Coarse:
    """Forecasts of the sums over some runs of steps."""

    spans: list[tuple[int, int]] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    base: Floats | None = None  # series × span
    scale: list[float] = field(default_factory=list)  # what each weighs, beside a step


def idle_rows(routing: Routing, structure: Structure, slots: Ints) -> Mask:
    """Series × step: those that no open path uses, which are zero whatever their bounds."""
    return np.asarray(abs(structure.S) @ (1.0 - routing.sheet.shut[slots[structure.n_aggregates :]]) == 0)


def in_force(shared: Shared, structure: Structure, idle: Mask) -> Shared:
    """Without the limits of constraints all of whose series are idle."""
    if not shared:
        return shared
    idle = np.broadcast_to(idle, (len(structure), shared.lower.shape[1]))
    return shared.without(abs(shared.matrix(structure.find, len(structure))) @ (1.0 - idle) == 0)


def solve_jointly(
    routing: Routing,
    view: tuple[Structure, Ints],
    solver: Solver,
    base: Floats,
    coarse: Coarse | None = None,
    steps: list[str] | None = None,
    whole: bool = False,
) -> tuple[Floats, pd.DataFrame | None]:
    """Series × step within all of the routing's limits; and their shadow prices, if the solver is `priced`."""
    (structure, slots), sheet, coarse = view, routing.sheet, coarse or Coarse()
    idle = idle_rows(routing, structure, slots)
    shared = in_force(routing.sharing.shared, structure, idle)
    further = {(one.start, one.stop): one.label for one in shared.spans if (one.start, one.stop) not in coarse.spans}
    spans, count = [*coarse.spans, *further], len(structure)
    labels = [*coarse.labels, *further.values(), *(steps or (f"step {k + 1}" for k in range(sheet.horizon)))]
    q, columns = len(spans), np.arange(sheet.horizon)
    periods = np.array([(start <= columns) & (columns < stop) for start, stop in spans], float).reshape(q, len(columns))
    table, fixed = np.full((count, len(labels)), np.nan), np.zeros((count, len(labels)), dtype=bool)
    table[:, q:], fixed[:, q:] = np.where(idle, 0, base), sheet.fixed[slots, None] & ~idle
    if coarse.base is not None:
        table[:, : len(coarse.spans)] = coarse.base

    (low, high), limits = unbounded(table.shape), unbounded((len(shared), len(labels)))
    own = np.where(idle, -np.inf, sheet.lower[slots]), np.where(idle, np.inf, sheet.upper[slots])
    own = arguments.pin(structure, sheet.fixed[slots], np.where(idle, 0, sheet.base[slots]), *own)
    shut = idle & (np.arange(count) >= structure.n_aggregates)[:, None]
    low[:, q:], high[:, q:] = (np.where(shut, 0, bound) for bound in own)
    limits[0][:, q:], limits[1][:, q:] = shared.lower, shared.upper
    matrix = shared.matrix(structure.find, count)
    for one in shared.spans:  # a bound on one series needs no row of its own
        terms, time = matrix[one.row], spans.index((one.start, one.stop))
        alone = terms.data.tolist() == [1.0] and len(shared.terms[one.row]) == 1
        (least, most), cell = ((low, high), (terms.indices[0], time)) if alone else (limits, (one.row, time))
        least[cell], most[cell] = max(least[cell], one.lower), min(most[cell], one.upper)
    rows = np.flatnonzero((np.isfinite(limits[0]) | np.isfinite(limits[1])).any(axis=1))
    names, terms = [shared.names[row] for row in rows], [shared.terms[row] for row in rows]
    limits = limits[0][rows], limits[1][rows]
    engine = Engine(structure, replace(solver, epsilon=0.0), Shared(names, terms, *limits), whole)
    scale = np.append(coarse.scale, np.ones(len(labels) - len(coarse.scale)))
    found = engine.across(periods, scale, table, (low, high), labels, limits, fixed)
    if Status.NOT_CONVERGED in found.status:
        raise SolverError("the reconciliation across time did not converge")
    prices = price_table(engine, found.prices, high, fixed, limits, labels) if solver.priced else None
    return found.values[:, q:], prices
