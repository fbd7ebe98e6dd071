"""The end of the history that a run saw, by which an update tells whether an event reaches into that history."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats
from flowrec.network import Network, Route
from flowrec.structure import Structure
from flowrec.updates.topology import Place, Topology, place_id


class RecentFlows:
    """What flowed in a run's last periods.

    `read` returns it as `(series, periods)`, ending at the cutoff. It is called only if an event asks.
    """

    def __init__(self, structure: Structure, cutoff: int, read: Callable[[], Floats]) -> None:
        self.structure = structure
        self.cutoff = cutoff
        self._read = read

    @cached_property
    def _flows(self) -> Floats:
        return self._read()

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self.structure, {})

    def place_fell_silent(self, place: Place) -> bool:
        """Tells whether the node or edge exists, and none of its paths carried anything in the last period."""
        row = self.structure.find([place_id(place)])[0]
        if row < 0 or not isinstance(self.structure, Network):
            return False
        paths = self.structure.n_aggregates + self.structure.A[row].indices
        return not np.nan_to_num(self._flows[paths, -1]).any()

    def has_unused_path(self, route: Route) -> bool:
        """Tells whether a path runs along this route that has carried nothing in all these periods."""
        paths = self._topology.paths_along(route)
        return any(not np.nan_to_num(self._flows[path]).any() for path in paths)
