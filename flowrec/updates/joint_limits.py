"""What a routed forecast must keep beyond each series' own bounds: constraints, and integer flows."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from flowrec.arrays import INTEGER_TOLERANCE, Floats, Ints
from flowrec.constraints import ConstraintSet
from flowrec.network import path_id
from flowrec.updates.sheet import SeriesSheet
from flowrec.updates.topology import Topology


@dataclass(frozen=True)
class JointLimits:
    """The constraints on a routed forecast, and whether its flows must be integers."""

    constraints: ConstraintSet = field(default_factory=ConstraintSet)
    integer: bool = False
    # The last result of `matrix`, under the ids of the series that had been added by then.
    _last_matrix: dict[tuple[str, ...], sparse.csr_matrix] = field(default_factory=dict, init=False, compare=False)

    def matrix(self, topology: Topology) -> sparse.csr_matrix:
        """Returns the coefficients, `(constraints, slots)`. An added series joins the constraints that name it."""
        added_ids = tuple(topology.added)
        if added_ids not in self._last_matrix:
            slot_count = len(topology.initial) + len(added_ids)
            self._last_matrix.clear()
            self._last_matrix[added_ids] = self.constraints.matrix(partial(_find_slots, topology), slot_count)
        return self._last_matrix[added_ids]

    def holds(self, topology: Topology, sheet: SeriesSheet) -> bool:
        """Says whether the flows meet every constraint, at each step and over each span of steps."""
        if not self.constraints:
            return True
        broken_steps, broken_spans = self.constraints.broken(self.matrix(topology), sheet.values[: sheet.size])
        return not broken_spans and not broken_steps.any()

    def room(self, topology: Topology, sheet: SeriesSheet, slots: Ints) -> Floats:
        """Returns how much can be added to all these slots at once, `(steps,)`, within bounds and shared capacities."""
        room = (sheet.upper[slots] - sheet.values[slots]).min(axis=0)
        if self.constraints:
            room = np.minimum(room, self._room_in_capacities(topology, sheet, slots))
        if self.integer:
            room = np.floor(room + INTEGER_TOLERANCE)
        return np.maximum(room, 0)

    def _room_in_capacities(self, topology: Topology, sheet: SeriesSheet, slots: Ints) -> Floats:
        """Returns how much the constraints that act as capacities let these slots rise, `(steps,)`.

        A constraint with a negative coefficient or with equal limits is no capacity: other flows can make up for it.
        """
        constraints = self.constraints
        matrix = self.matrix(topology)
        load_per_unit = np.asarray(matrix[:, slots].sum(axis=1)).ravel()
        room = np.full(sheet.horizon, np.inf)
        for row in np.flatnonzero(load_per_unit > 0):
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            coefficients = matrix.data[entries]
            if (coefficients > 0).all():
                spare = constraints.upper[row] - coefficients @ sheet.values[matrix.indices[entries]]
                is_capacity = constraints.lower[row] < constraints.upper[row]
                room = np.minimum(room, np.where(is_capacity, spare / load_per_unit[row], np.inf))
        return room


def _find_slots(topology: Topology, ids: list[str]) -> Ints:
    """Returns the slot of each id, or -1. A path may be named without its prefix."""
    slots = topology.initial.find(ids)
    for position in np.flatnonzero(slots < 0):
        series = ids[position]
        slots[position] = topology.added.get(series, topology.added.get(path_id(series), -1))
    return slots
