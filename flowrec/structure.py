"""What networks and hierarchies share: labelled series, and which add up to which."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec import limits
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, quote_some
from flowrec.solvers.equations import Equations, Hints


class Structure:
    """A list of series y = (a, b): the aggregates a, and then the bottom series b. They are coherent when a = A b.

    Build one through `Network` or `Hierarchy`, and treat it as immutable.
    """

    _bottom_prefix = ""  # the start of a bottom series' id that a user may leave out

    def __init__(
        self, ids: Sequence[str], levels: Sequence[str], A: sparse.spmatrix | Floats, hints: Hints | None = None
    ) -> None:
        limits.require_within(len(ids), limits.SERIES, "number of series")
        self._index = pd.Index(ids, dtype=object)
        if not self._index.is_unique:
            repeated = self._index[self._index.duplicated()].unique()
            raise InputError(f"different series would share the id {quote_some(repeated)}; rename one of them")
        self._levels = np.asarray(levels, dtype=object)
        self._equations = Equations(sparse.csr_matrix(A, dtype=float), hints)

    @cached_property
    def ids(self) -> list[str]:
        """Every series' id: aggregates first, bottom series last."""
        return self._index.tolist()

    @cached_property
    def levels(self) -> list[str]:
        """The level of each series, in `ids` order."""
        return self._levels.tolist()

    @cached_property
    def tags(self) -> dict[str, Ints]:
        """The rows of each level."""
        codes, names = pd.factorize(self._levels)
        return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}

    @property
    def A(self) -> sparse.csr_matrix:
        """The matrix, `(aggregates, bottom series)`, that sums the bottom series into the aggregates."""
        return self._equations.A

    @cached_property
    def S(self) -> sparse.csr_matrix:
        """The summing matrix [A; I], `(series, bottom series)`."""
        return sparse.vstack([self.A, sparse.identity(self.n_bottom, format="csr")], format="csr")

    @property
    def n_aggregates(self) -> int:
        return self.A.shape[0]

    @property
    def n_bottom(self) -> int:
        return self.A.shape[1]

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(rows):,} {level}" for level, rows in self.tags.items())
        return f"{type(self).__name__}({counts})"

    def find(self, labels: Iterable[object]) -> Ints:
        """Returns the row of each label, or -1. A path may be named without its prefix."""
        names = np.array([str(label) for label in labels], dtype=object)
        rows = self._index.get_indexer(names)
        unknown = rows < 0
        if self._bottom_prefix and unknown.any():
            rows[unknown] = self._index.get_indexer(self._bottom_prefix + names[unknown])
        return rows

    def rows(self, labels: Iterable[object]) -> Ints:
        """Returns the row of each label as `find` does, but an unknown label is an error."""
        labels = list(labels)
        rows = self.find(labels)
        if (rows < 0).any():
            unknown = (labels[position] for position in np.flatnonzero(rows < 0))
            raise InputError(f"the structure has no series {quote_some(unknown)}")
        return rows

    def aggregate(self, bottom: Floats) -> Floats:
        """Returns the values of all series, S b, from those of the bottom series."""
        return np.concatenate([self.A @ bottom, bottom])

    def incoherence(self, values: Floats) -> float:
        """Returns the largest difference between an aggregate and the sum of its parts."""
        differences = self._equations.residual(np.asarray(values, dtype=float))
        return float(np.abs(differences).max(initial=0.0))


# These are for the pipeline. They are not methods, because those would be part of the public interface.


def id_index(structure: Structure) -> pd.Index:
    """Returns the ids as an index, for looking many up at once."""
    return structure._index


def equations(structure: Structure) -> Equations:
    """Returns what a solver needs of the structure."""
    return structure._equations


def unfactored(structure: Structure) -> Structure:
    """Returns a copy that has kept no ordering or factor from earlier solves."""
    fresh = copy.copy(structure)
    fresh._equations = copy.copy(structure._equations)
    return fresh
