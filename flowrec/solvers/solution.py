"""What solving a table gives: a `Solution`, or an `Unsolvable` error that says where there is none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.problem import Status


@dataclass(frozen=True)
class Solution:
    """The reconciled table. The fields from `status` to `distance` have one entry for each column."""

    values: Floats  # (series, columns)
    status: list[Status]
    objective: Floats
    iterations: Ints
    gap: Floats  # by how much the objective may exceed the optimum
    incoherence: Floats  # the most by which an aggregate differs from the sum of its parts
    distance: Floats  # under the ε-relaxation, a bound on the distance from the exact answer; otherwise zero
    # The shadow prices of each series' bounds, and then of any constraints, as (rows, columns). They are positive at
    # an upper limit and negative at a lower one. There are no rows unless the solver is `priced`.
    prices: Floats


def join_columns(parts: Sequence[Solution], order: Ints) -> Solution:
    """Puts solutions side by side, and then takes their columns in `order`."""
    statuses = [status for part in parts for status in part.status]
    return Solution(
        values=np.hstack([part.values for part in parts])[:, order],
        status=[statuses[column] for column in order],
        objective=np.hstack([part.objective for part in parts])[order],
        iterations=np.hstack([part.iterations for part in parts])[order],
        gap=np.hstack([part.gap for part in parts])[order],
        incoherence=np.hstack([part.incoherence for part in parts])[order],
        distance=np.hstack([part.distance for part in parts])[order],
        prices=np.hstack([part.prices for part in parts])[:, order],
    )


class Unsolvable(Exception):
    """Some rows keep a column from having one answer. `flowrec.structure_solver` names them in an error."""

    def __init__(self, rows: Ints, column: int) -> None:
        self.rows = rows
        self.column = column

    def relocated(self, rows: Ints | None = None, column: int | None = None) -> "Unsolvable":
        """Returns the same error in the numbering of a larger table, of which a part was being solved."""
        return type(self)(self.rows if rows is None else rows, self.column if column is None else column)


class Conflict(Unsolvable):
    """The limits of these rows cannot all hold."""


class Undetermined(Unsolvable):
    """These bottom series have no forecast, and the aggregates do not determine them."""
