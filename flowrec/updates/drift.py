"""Tracks how the base forecasts have changed since each step was last solved."""

from collections.abc import Iterable
from typing import NamedTuple

from flowrec.arrays import Floats

# The net change of each base forecast, by slot. It is empty while the step's flows are an optimum, and None if their
# distance from an optimum is unknown, as it is after a local rule.
StepDrift = dict[int, float] | None


class _Overwritten(NamedTuple):
    changes: dict[int, float]
    slot: int
    previous: float


class Drift:
    """The drift of every step, with a running Σ weight · change², from which the distance to the ℓ2 optimum follows.

    Like the sheet, it can undo what was done since `begin`.
    """

    def __init__(self, by_step: list[StepDrift], weights: Floats) -> None:
        self.by_step = by_step
        self._weighted_squares = [
            sum(weights[slot] * change**2 for slot, change in (changes or {}).items()) for changes in by_step
        ]
        self.begin()

    def begin(self) -> None:
        """Marks the state to which `undo` returns."""
        # The steps' dictionaries are not copied, since that would take longer the more events were kept.
        self._by_step_at_begin = list(self.by_step)
        self._squares_at_begin = list(self._weighted_squares)
        self._journal: list[_Overwritten] = []

    def undo(self) -> None:
        for changes, slot, previous in reversed(self._journal):
            changes[slot] = previous
        self.by_step = self._by_step_at_begin
        self._weighted_squares = self._squares_at_begin

    def is_known(self, step: int) -> bool:
        return self.by_step[step] is not None

    def unsolved_steps(self) -> list[int]:
        """Lists the steps whose flows may not be an optimum."""
        return [step for step, changes in enumerate(self.by_step) if changes != {}]

    def weighted_squares(self, steps: Iterable[int] | None = None) -> float:
        """Returns Σ weight · change² over these steps, or over all."""
        if steps is None:
            return sum(self._weighted_squares)
        return sum(self._weighted_squares[step] for step in steps)

    def record(self, step: int, slot: int, old_base: float, new_base: float, weight: float) -> None:
        """Notes the change of one base forecast, at a step whose drift is known."""
        changes = self.by_step[step]
        assert changes is not None
        previous = changes.get(slot, 0.0)
        self._journal.append(_Overwritten(changes, slot, previous))
        changes[slot] = previous + new_base - old_base
        self._weighted_squares[step] += weight * (changes[slot] ** 2 - previous**2)

    def mark_unknown(self, step: int) -> None:
        self.by_step[step] = None

    def mark_solved(self, step: int) -> None:
        self.by_step[step] = {}
        self._weighted_squares[step] = 0.0
