"""The periods that one forecast covers."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Ints


@dataclass(frozen=True)
class Horizon:
    """The `steps` periods after a cutoff. Events are dated in periods, and the engine counts steps from 0."""

    cutoff: int
    steps: int

    @property
    def first_period(self) -> int:
        return self.cutoff + 1

    @property
    def periods(self) -> Ints:
        return self.first_period + np.arange(self.steps)

    def step_of(self, period: int) -> int:
        """Returns the period's step, which is negative for the past."""
        return period - self.first_period

    def __contains__(self, period: int) -> bool:
        return 0 <= self.step_of(period) < self.steps
