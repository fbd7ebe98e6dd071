"""A reconciled forecast that follows events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments
from flowrec.arrays import Floats
from flowrec.constraints import Constraint, ensure_constraints
from flowrec.errors import InputError, some
from flowrec.frames import Layout, as_pandas
from flowrec.losses import ensure_loss
from flowrec.network import Edge
from flowrec.options import validate_options
from flowrec.structure import Structure
from flowrec.updates.engine import LiveState, Objective, Update, typical_weights
from flowrec.updates.events import Event
from flowrec.updates.routing import Routing
from flowrec.updates.sharing import Sharing
from flowrec.updates.sheet import Newcomers


class LiveForecast:
    """Reconciles `base` (series × horizon) as `reconcile` does, then keeps it coherent through events.

    >>> from flowrec import Network, RemoveEdge
    >>> net = Network.from_paths({"direct": ["A", "B"], "round": ["A", "C", "B"]})
    >>> live = LiveForecast(net, net.S @ [10.0, 2.0])
    >>> live.apply(RemoveEdge("A", "B")).action, float(live["round"][0])
    ('local', 12.0)

    Args:
        tolerance: for ℓ2, how far from the optimum the forecast may drift before it is solved again.
        costs: what each edge adds to a route's length (default 1). Edges that no path uses may be listed.
        constraints: they may name nodes, edges and paths that only an event will create.
    """

    def __init__(
        self,
        structure: Structure,
        base: Any,
        loss: Any = "l2",
        weights: Any = None,
        residuals: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        fixed: Any = None,
        tolerance: float = 0.0,
        costs: Mapping[Edge, float] | None = None,
        time_limit: float = 60.0,
        constraints: Sequence[Constraint] | None = None,
        integer: bool = False,
    ) -> None:
        if isinstance(base := as_pandas(base), pd.DataFrame) and "ds" in base:
            layout = Layout.of(structure, base, "`base`")
            if len(layout.models) > 1 or layout.cutoffs is not None:
                raise InputError(
                    f"`base` must hold one forecast, but has the columns {some(layout.models)} or several cutoffs"
                )
            base = layout.array(layout.models[0])
        loss, table = ensure_loss(loss), arguments.ensure_table(structure, base, "`base`")
        validate_options(loss, weights, "auto", 0.0, time_limit)
        if not tolerance >= 0 or not all(cost >= 0 for cost in (costs or {}).values()):
            raise InputError("`tolerance` and every cost must be zero or more")
        found, m = arguments.ensure_weights(structure, weights, residuals, None, table), structure.n_aggregates
        low = arguments.ensure_bound(structure, lower, -np.inf, table.shape[1], None)
        high = arguments.ensure_bound(structure, upper, np.inf, table.shape[1], None)
        arrays = {"base": table, "values": 0, "lower": low, "upper": high, "weight": found.weights, "shut": False}
        arrays["fixed"] = arguments.ensure_fixed(structure, fixed)
        newcomers = Newcomers(min(low[m:].min(), 0.0), high.max(), *typical_weights(structure, found.weights))
        structural = isinstance(weights, str) and weights == "structural"
        edges = {(str(source), str(target)): float(cost) for (source, target), cost in (costs or {}).items()}
        objective = Objective(loss, structural, found.factors, tolerance, time_limit)
        routing = Routing(structure, arrays, edges, newcomers)
        shared = ensure_constraints(structure, constraints, table.shape[1], later=True)
        routing.sharing = Sharing(shared, arguments.ensure_flag(integer, "`integer`"))
        self._state = LiveState(routing, objective, [None] * table.shape[1])
        self._state.solve(list(range(table.shape[1])))
        self._state.routing.sheet.begin()

    @property
    def structure(self) -> Structure:
        """The structure as it now is. Closed paths stay in it, at zero."""
        return self._state.structure

    @property
    def values(self) -> Floats:
        """The forecast: series × horizon, in the order of `structure.ids`."""
        return self._state.values

    @property
    def base(self) -> Floats:
        """The base forecasts, as the events have changed them."""
        return self._state.base

    @property
    def stranded(self) -> dict[str, Floats]:
        return self._state.stranded

    def __getitem__(self, series: str) -> Floats:
        """One series' forecast, without the cost of rebuilding `structure`."""
        return self._state[series]

    def apply(self, *events: Event) -> Update:
        """Applies the events in order; those in a row that need a solve share one. An error undoes them all."""
        return self._state.apply(*events)
