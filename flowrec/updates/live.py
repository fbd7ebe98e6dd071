"""A reconciled forecast that follows events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments
from flowrec.arrays import Floats
from flowrec.constraints import Constraint, ensure_constraints
from flowrec.errors import InputError, quote_some
from flowrec.frames import LongFrameLayout, as_pandas
from flowrec.losses import ensure_loss
from flowrec.network import Edge
from flowrec.options import validate_options
from flowrec.structure import Structure
from flowrec.updates.engine import LiveState, Update, typical_weights
from flowrec.updates.events import Event
from flowrec.updates.joint_limits import JointLimits
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import NewSeriesDefaults
from flowrec.weights import Weighting


class LiveForecast:
    """Reconciles `base`, `(series, steps)`, as `reconcile` does, and then keeps it coherent through events.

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
        base = _single_forecast(structure, base)
        loss = ensure_loss(loss)
        base_table = arguments.ensure_table(structure, base, "`base`")
        horizon = base_table.shape[1]
        validate_options(loss, weights, "auto", 0.0, time_limit)
        costs = costs or {}
        if not tolerance >= 0 or not all(cost >= 0 for cost in costs.values()):
            raise InputError("`tolerance` and every cost must be zero or more")
        weighting = arguments.ensure_weights(structure, weights, residuals, None, base_table)
        lower = arguments.ensure_bound(structure, lower, -np.inf, horizon, None)
        upper = arguments.ensure_bound(structure, upper, np.inf, horizon, None)

        arrays = {
            "base": base_table,
            "values": 0,
            "lower": lower,
            "upper": upper,
            "weight": weighting.weights,
            "fixed": arguments.ensure_fixed(structure, fixed),
            "shut": False,
        }
        edge_costs = {(str(source), str(target)): float(cost) for (source, target), cost in costs.items()}
        routing = Routing(structure, arrays, edge_costs, _new_series_defaults(structure, lower, upper, weighting))
        routing.joint_limits = JointLimits(
            ensure_constraints(structure, constraints, horizon, later=True), arguments.ensure_flag(integer, "`integer`")
        )
        is_structural = isinstance(weights, str) and weights == "structural"
        objective = Objective(loss, is_structural, weighting.factors, tolerance, time_limit)
        self._state = LiveState(routing, objective, drift=[None] * horizon)
        self._state.solve(list(range(horizon)))
        routing.sheet.begin()  # frees the journal

    @property
    def structure(self) -> Structure:
        """The structure, as the events have changed it. Closed paths stay in it, at zero."""
        return self._state.structure

    @property
    def values(self) -> Floats:
        """The forecast, `(series, steps)`, in the order of `structure.ids`."""
        return self._state.values

    @property
    def base(self) -> Floats:
        """The base forecasts, as the events have changed them."""
        return self._state.base

    @property
    def stranded(self) -> dict[str, Floats]:
        """The flow that has no route or no room, `(steps,)`, by the id of its path."""
        return self._state.stranded

    def __getitem__(self, series: str) -> Floats:
        """Returns one series' forecast, `(steps,)`, without the cost of rebuilding `structure`."""
        return self._state[series]

    def apply(self, *events: Event) -> Update:
        """Applies the events in order; those in a row that need a solve share one. An error undoes them all."""
        return self._state.apply(*events)


def _single_forecast(structure: Structure, base: Any) -> Any:
    """Turns a long frame into an array, `(series, steps)`. Any other form is left for `ensure_table`."""
    base = as_pandas(base)
    if not (isinstance(base, pd.DataFrame) and "ds" in base):
        return base
    layout = LongFrameLayout.of(structure, base, "`base`")
    if len(layout.models) > 1 or layout.cutoffs is not None:
        raise InputError(
            f"`base` must hold one forecast, but has the columns {quote_some(layout.models)} or several cutoffs"
        )
    return layout.array(layout.models[0])


def _new_series_defaults(structure: Structure, lower: Floats, upper: Floats, weighting: Weighting) -> NewSeriesDefaults:
    """Gives new series typical weights, and bounds as loose as those of any path (below) and of any series (above)."""
    path_weight, aggregate_weight = typical_weights(structure, weighting.weights)
    lowest_path_bound = lower[structure.n_aggregates :].min()
    return NewSeriesDefaults(min(lowest_path_bound, 0.0), upper.max(), path_weight, aggregate_weight)
