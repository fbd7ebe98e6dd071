"""The sheet: every series' numbers, in arrays that can grow and whose changes can be undone.

Adding a series, changing a few and undoing that take a time that does not depend on how many series there are.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flowrec.arrays import Floats, Ints, Mask

# The arrays are made a quarter longer than needed, plus this many slots, so that adding a series seldom copies them.
MIN_SPARE_SLOTS = 256
# When more than one slot in this many was written, `moves` compares all slots instead of sorting out the written ones.
DENSE_WRITE_RATIO = 4

ChangeableArray = Literal["base", "values", "lower", "upper", "shut"]


class _Write(NamedTuple):
    """An entry of the journal: the cells that were written, and what they held before."""

    array: ChangeableArray
    slots: int | Ints
    steps: int | slice
    previous: np.ndarray


class SeriesSheet:
    """The forecasts, bounds and weights of all series, with one row, its *slot*, for each.

    A series keeps its slot for good. The arrays are longer than `size`, and the slots from `size` on are spare.
    Changes that go through `put` and `add` are noted in a journal, so that they can be measured and undone.
    """

    base: Floats  # (slots, steps): the base forecasts
    values: Floats  # (slots, steps): the flows
    lower: Floats  # (slots, steps)
    upper: Floats  # (slots, steps)
    weight: Floats  # (slots,)
    fixed: Mask  # (slots,): the series must keep its base forecast
    inactive: Mask  # (slots, steps): the path is inactive. This is never set for a node or an edge.

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        """Copies arrays that are named as `take` names them. All but "base" may be anything that broadcasts."""
        self.size, self.horizon = arrays["base"].shape
        self._allocate(arrays)
        self.begin()

    def _allocate(self, arrays: Mapping[str, Any]) -> None:
        """Copies the arrays into new ones that have spare slots."""
        slot_count = self.size + self.size // 4 + MIN_SPARE_SLOTS

        def with_spare_slots(name: str, dtype: type, *row_shape: int) -> np.ndarray:
            array: np.ndarray = np.zeros((slot_count, *row_shape), dtype)
            array[: self.size] = arrays[name]
            return array

        self.base = with_spare_slots("base", float, self.horizon)
        self.values = with_spare_slots("values", float, self.horizon)
        self.lower = with_spare_slots("lower", float, self.horizon)
        self.upper = with_spare_slots("upper", float, self.horizon)
        self.weight = with_spare_slots("weight", float)
        self.fixed = with_spare_slots("fixed", bool)
        self.inactive = with_spare_slots("shut", bool, self.horizon)

    def _arrays(self) -> dict[str, np.ndarray]:
        """Returns the arrays by name. These names are stored with a version, so they must not change."""
        return {
            "base": self.base,
            "values": self.values,
            "lower": self.lower,
            "upper": self.upper,
            "weight": self.weight,
            "fixed": self.fixed,
            "shut": self.inactive,
        }

    def take(self, slots: Ints | slice) -> dict[str, np.ndarray]:
        """Returns these slots of every array, by the array's name."""
        return {name: array[slots] for name, array in self._arrays().items()}

    def append(self, lower: Floats | float, upper: Floats | float, weight: float) -> int:
        """Adds a series that has no flow and a base forecast of zero, and returns its slot."""
        if self.size == len(self.base):
            self._allocate(self.take(slice(self.size)))
        slot = self.size
        self.size += 1
        # A spare slot may still hold a series that `undo` removed.
        self.base[slot] = 0
        self.values[slot] = 0
        self.lower[slot] = lower
        self.upper[slot] = upper
        self.weight[slot] = weight
        self.fixed[slot] = False
        self.inactive[slot] = False
        return slot

    def base_or_flow(self, slot: int) -> Floats:
        """Returns a series' base forecast, `(steps,)`, with its flow wherever the base forecast is missing."""
        return np.where(np.isnan(self.base[slot]), self.values[slot], self.base[slot])

    def begin(self) -> None:
        """Accepts all changes so far, and starts an empty journal."""
        self._journal: list[_Write] = []
        self._size_at_begin = self.size

    def put(self, name: ChangeableArray, slots: int | Ints, value: ArrayLike, steps: int | slice = slice(None)) -> None:
        """Writes to the named array, at one step or at all, and notes in the journal what was there."""
        array = self._arrays()[name]
        self._journal.append(_Write(name, slots, steps, np.array(array[slots, steps])))
        array[slots, steps] = value

    def add(self, name: ChangeableArray, slots: Ints, amount: Floats) -> None:
        """Adds an amount, `(steps,)`, to each of these slots of the named array."""
        self.put(name, slots, self._arrays()[name][slots] + amount)

    def undo(self) -> None:
        """Takes back what was written and appended since `begin`."""
        arrays = self._arrays()
        for write in reversed(self._journal):
            arrays[write.array][write.slots, write.steps] = write.previous
        self.size = self._size_at_begin

    @property
    def journal_length(self) -> int:
        return len(self._journal)

    def slots_moved_since(self, journal_length: int) -> Ints:
        """Returns the slots whose flows were written since the journal had this length."""
        return np.unique(_written_slots(self._flow_writes(journal_length)))

    def moves(self) -> tuple[Ints, Floats]:
        """Measures how the flows have changed since `begin`.

        Returns:
            Slots that include all whose flows were written, and their changes, `(those slots, written steps)`.
        """
        writes = self._flow_writes(0)
        written_slots = _written_slots(writes)
        all_steps = np.arange(self.horizon)
        written_steps = [all_steps[write.steps].ravel() for write in writes]
        steps = np.unique(np.concatenate(written_steps)) if writes else all_steps[:1]

        dense = len(written_slots) > self.size // DENSE_WRITE_RATIO
        if dense:
            slots = np.arange(self.size)
            after = self.values[: self.size, steps]
        else:
            slots = np.unique(written_slots)
            after = self.values[slots][:, steps]

        before = after.copy()
        for write in reversed(writes):
            rows = write.slots if dense else np.searchsorted(slots, write.slots)
            columns = write.steps if isinstance(write.steps, slice) else np.searchsorted(steps, write.steps)
            before[rows, columns] = write.previous
        return slots, after - before

    def _flow_writes(self, start: int) -> list[_Write]:
        return [write for write in self._journal[start:] if write.array == "values"]


def _written_slots(writes: list[_Write]) -> Ints:
    """Returns the slots of these writes, with repeats."""
    if not writes:
        return np.zeros(0, int)
    return np.concatenate([np.ravel(write.slots) for write in writes])


@dataclass(frozen=True)
class NewSeriesDefaults:
    """The bounds and weights that a series gets when an event creates it.

    `named` holds the exceptions by series id, as (lower, upper, weight). A bound there is a number or has one entry for
    each step, and a weight of None stands for the default.
    """

    lower: float = -np.inf
    upper: float = np.inf
    path_weight: float = 1.0
    aggregate_weight: float = 1.0  # of a node or an edge
    named: Mapping[str, tuple[Any, Any, float | None]] = field(default_factory=dict)
