"""What constraints and whole numbers ask of a routed forecast, by slot."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.constraints import Shared
from flowrec.updates.sheet import Sheet
from flowrec.updates.topology import Topology


@dataclass(frozen=True)
class Sharing:
    shared: Shared = field(default_factory=Shared)
    whole: bool = False
    _kept: dict[tuple[str, ...], sparse.csr_matrix] = field(default_factory=dict, init=False, compare=False)

    def matrix(self, topology: Topology) -> sparse.csr_matrix:
        """Constraint × slot. A series that an event creates joins the constraints that name it."""
        if (key := tuple(topology.added)) not in self._kept:

            def find(ids: list[str]) -> Ints:
                slots, added = topology.origin.find(ids), topology.added
                for k in np.flatnonzero(slots < 0):
                    slots[k] = added.get(ids[k], added.get(f"path:{ids[k]}", -1))
                return slots

            self._kept.clear()
            self._kept[key] = self.shared.matrix(find, len(topology.origin) + len(key))
        return self._kept[key]

    def holds(self, topology: Topology, sheet: Sheet) -> bool:
        if not self.shared:
            return True
        steps, spans = self.shared.broken(self.matrix(topology), sheet.values[: sheet.size])
        return not spans and not steps.any()

    def room(self, topology: Topology, sheet: Sheet, rows: Ints) -> Floats:
        """How much more these slots can all carry, by step, within their bounds and the capacities that they share.

        A constraint with a negative coefficient or with equal limits is no capacity: other flows can make up for it.
        """
        room = (sheet.upper[rows] - sheet.values[rows]).min(axis=0)
        if self.shared:
            matrix, shared = self.matrix(topology), self.shared
            loads = np.asarray(matrix[:, rows].sum(axis=1)).ravel()
            for row in np.flatnonzero(loads > 0):
                own = np.s_[matrix.indptr[row] : matrix.indptr[row + 1]]
                if (matrix.data[own] > 0).all():
                    left = shared.upper[row] - matrix.data[own] @ sheet.values[matrix.indices[own]]
                    room = np.minimum(room, np.where(shared.lower[row] < shared.upper[row], left / loads[row], np.inf))
        return np.maximum(np.floor(room + 1e-9) if self.whole else room, 0)
