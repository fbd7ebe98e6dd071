"""The history of the paths that events bear on, while it is being restated."""

from collections.abc import Collection
from dataclasses import dataclass, fields

import numpy as np

from flowrec.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class PathFlows:
    """Some paths' history. Every array but `paths` has the shape `(paths, periods)`, and is changed in place."""

    paths: Ints  # their numbers among the bottom series, ascending
    values: Floats  # as delivered at first, and demand in the end
    delivered: Floats  # what flowed; it is set only where `restated` is
    restated: Mask
    unobserved: Mask  # where a closure hides the demand
    closed: Mask

    @classmethod
    def as_delivered(cls, paths: Ints, values: Floats) -> "PathFlows":
        """Starts from the delivered values, with nothing closed or restated."""
        return cls(
            paths,
            values,
            delivered=np.zeros_like(values),
            restated=np.zeros(values.shape, bool),
            unobserved=np.zeros(values.shape, bool),
            closed=np.zeros(values.shape, bool),
        )

    def position_of(self, path: int) -> int:
        """Returns where one of these paths is in the arrays."""
        return int(np.searchsorted(self.paths, path))

    def positions_of(self, paths: Collection[int] | Ints) -> Ints:
        """Returns where some of these paths are in the arrays."""
        return np.searchsorted(self.paths, paths if isinstance(paths, np.ndarray) else list(paths))

    def copy_out(self, positions: Ints) -> "PathFlows":
        """Returns a copy of the paths at these positions."""
        return PathFlows(*(getattr(self, field.name)[positions] for field in fields(self)))

    def copy_in(self, positions: Ints, changed: "PathFlows") -> None:
        """Writes back what `copy_out` gave for these positions."""
        for field in fields(self):
            getattr(self, field.name)[positions] = getattr(changed, field.name)


def has_flow(values: Floats, axis: int) -> Mask:
    """Tells whether any value along the axis is neither zero nor NaN."""
    return np.asarray((np.abs(values) > 0).any(axis=axis))


def has_value(values: Floats, axis: int) -> Mask:
    """Tells whether any value along the axis is not NaN."""
    return np.asarray(~np.isnan(values).all(axis=axis))


def volume_sums(values: Floats) -> Floats:
    """Adds up the volumes of `(series, periods)` for each period, leaving out NaN."""
    return np.asarray(np.nansum(np.abs(values), axis=0))
