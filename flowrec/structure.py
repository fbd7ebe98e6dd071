"""What networks and hierarchies share: labelled series, and which add up to which."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec import limits
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, some
from flowrec.solvers.equations import Equations, Hints


class Structure:
    """Series y = (a, b), aggregates first, that are coherent when a = A b.

    Build one through `Network` or `Hierarchy`, and treat it as immutable.
    """

    _bottom_prefix = ""

    def __init__(self, ids: Sequence[str], levels: Sequence[str], A: Any, hints: Hints | None = None) -> None:
        limits.require_within(len(ids), limits.SERIES, "number of series")
        self._index = pd.Index(ids, dtype=object)
        if not self._index.is_unique:
            twice = self._index[self._index.duplicated()].unique()
            raise InputError(f"different series would share the id {some(twice)}; rename one of them")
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
        """Aggregates × bottom series."""
        return self._equations.A

    @cached_property
    def S(self) -> sparse.csr_matrix:
        """The summing matrix [A; I]."""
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
        """The row of each label, or -1. A path may be named without its prefix."""
        names = np.array([str(label) for label in labels], dtype=object)
        rows = self._index.get_indexer(names)
        unknown = rows < 0
        if self._bottom_prefix and unknown.any():
            rows[unknown] = self._index.get_indexer(self._bottom_prefix + names[unknown])
        return rows

    def rows(self, labels: Iterable[object]) -> Ints:
        """As `find`, but an unknown label is an error."""
        labels = list(labels)
        rows = self.find(labels)
        if (rows < 0).any():
            unknown = (labels[i] for i in np.flatnonzero(rows < 0))
            raise InputError(f"the structure has no series {some(unknown)}")
        return rows

    def aggregate(self, bottom: Floats) -> Floats:
        """All series from the bottom ones: S b."""
        return np.concatenate([self.A @ bottom, bottom])

    def incoherence(self, values: Floats) -> float:
        """The largest difference between an aggregate and the sum of its parts."""
        return float(np.abs(self._equations.residual(np.asarray(values, dtype=float))).max(initial=0.0))


def id_index(structure: Structure) -> pd.Index:
    """The ids, for looking many up at once."""
    return structure._index


def equations(structure: Structure) -> Equations:
    """What a solver needs of the structure."""
    return structure._equations


def unfactored(structure: Structure) -> Structure:
    """A copy that has kept no ordering or factor from earlier solves."""
    fresh = copy.copy(structure)
    fresh._equations = copy.copy(structure._equations)
    return fresh
