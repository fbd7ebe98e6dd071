"""Every series' numbers in rows that can be added, changed and put back at a cost that ignores their count."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask

COLUMNS = ("base", "values", "lower", "upper", "weight", "fixed", "shut")


class Sheet:
    """Arrays of slot × step. A series keeps its slot for good; slots from `size` on are spare."""

    base: Floats
    values: Floats
    lower: Floats
    upper: Floats
    weight: Floats  # one for each slot
    fixed: Mask  # one for each slot
    shut: Mask  # a path that carries nothing at this step

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.size, self.horizon = arrays["base"].shape
        self._allocate(arrays)
        self.begin()

    def _allocate(self, arrays: Mapping[str, Any]) -> None:
        for name in COLUMNS:
            shape = () if name in ("weight", "fixed") else (self.horizon,)
            array = np.zeros((self.size + self.size // 4 + 256, *shape), bool if name in ("fixed", "shut") else float)
            array[: self.size] = arrays[name]
            setattr(self, name, array)

    def take(self, slots: Ints | slice) -> dict[str, Any]:
        return {name: getattr(self, name)[slots] for name in COLUMNS}

    def append(self, lower: Any, upper: Any, weight: float) -> int:
        if self.size == len(self.base):
            self._allocate(self.take(slice(self.size)))
        slot, self.size = self.size, self.size + 1
        self.base[slot], self.values[slot], self.shut[slot], self.fixed[slot] = 0, 0, False, False
        self.lower[slot], self.upper[slot], self.weight[slot] = lower, upper, weight
        return slot

    def begin(self) -> None:
        """Starts a journal of what `put` and `add` overwrite."""
        self._journal: list[tuple[str, Any, Any, Any]] = []
        self._size_before = self.size

    def put(self, name: str, slots: Any, value: Any, steps: Any = slice(None)) -> None:
        array = getattr(self, name)
        self._journal.append((name, slots, steps, np.array(array[slots, steps])))
        array[slots, steps] = value

    def add(self, name: str, slots: Ints, amount: Floats) -> None:
        self.put(name, slots, getattr(self, name)[slots] + amount)

    def undo(self) -> None:
        for name, slots, steps, old in reversed(self._journal):
            getattr(self, name)[slots, steps] = old
        self.size = self._size_before

    @property
    def entries(self) -> int:
        return len(self._journal)

    def written(self, since: int) -> Ints:
        """The slots whose values were written after this many entries of the journal."""
        slots = [np.ravel(entry[1]) for entry in self._journal[since:] if entry[0] == "values"]
        return np.unique(np.concatenate(slots or [np.zeros(0, int)]))

    def moves(self) -> tuple[Ints, Floats]:
        """The slots whose values were written since `begin`, and by how much they differ now, by step."""
        written = [entry for entry in self._journal if entry[0] == "values"]
        touched = np.concatenate([np.ravel(slots) for _, slots, _, _ in written] or [np.zeros(0, int)])
        dense = len(touched) > self.size // 4
        slots = np.arange(self.size) if dense else np.unique(touched)
        steps = np.unique(np.concatenate([np.arange(self.horizon)[entry[2]].ravel() for entry in written] or [[0]]))
        now = self.values[: self.size, steps] if dense else self.values[slots][:, steps]
        before = now.copy()
        for _, rows, columns, old in reversed(written):
            where = columns if isinstance(columns, slice) else np.searchsorted(steps, columns)
            before[rows if dense else np.searchsorted(slots, rows), where] = old
        return slots, now - before


HOME, NOWHERE = -2, -1


@dataclass(frozen=True)
class Displaced:
    """The demand of a path that is closed at some steps, and where it has gone. One entry a step."""

    host: Ints  # the slot of the path that carries it, or HOME or NOWHERE
    base: Floats
    placed: Floats
    stranded: Floats


@dataclass(frozen=True)
class Newcomers:
    """The bounds and weights of series that events create."""

    lower: float = -np.inf
    upper: float = np.inf
    path_weight: float = 1.0
    aggregate_weight: float = 1.0
    named: Mapping[str, tuple[Any, Any, float | None]] = field(default_factory=dict)  # lower, upper, weight
