"""The record of where a closed path's demand has gone."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints

# These stand in for a host's slot, and are stored with a version.
HOME = -2  # the demand is on its own path
NOWHERE = -1  # no path hosts the demand: it has no route, or it is divided by observed shares


@dataclass(frozen=True)
class Displaced:
    """The demand of a path that is closed at some steps. Each array has the shape `(steps,)`.

    Attributes:
        host: the slot of the path that carries the demand, or `HOME` or `NOWHERE`.
        base: the demand's base forecast when it was last moved, including the part that is stranded.
        placed: the flow that was put on the host. It is zero where the demand is at home.
        stranded: the flow that found no route or no room.
    """

    host: Ints
    base: Floats
    placed: Floats
    stranded: Floats

    @classmethod
    def at_home(cls, horizon: int) -> "Displaced":
        """Returns the record of demand that has not moved yet."""
        zeros = np.zeros(horizon)
        return cls(host=np.full(horizon, HOME), base=zeros, placed=zeros, stranded=zeros)

    @property
    def flow(self) -> Floats:
        """The flow that is away from its own path."""
        return self.placed + self.stranded
