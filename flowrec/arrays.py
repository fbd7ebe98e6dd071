"""Array types for signatures, the small numbers that array arithmetic shares, and a checked conversion to floats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowrec.errors import InputError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# Keeps a divisor, or the argument of a logarithm, above zero without changing any ordinary value.
TINY = 1e-300
# A value that is this close to an integer is that integer, but for rounding error.
INTEGER_TOLERANCE = 1e-9


def ensure_floats(value: object, what: str) -> Floats:
    """Converts a user's value to an array of floats. `what` names the value in the error."""
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}") from None
