"""The names of array types in signatures, and the small numbers that array arithmetic shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# Keeps a divisor, or the argument of a logarithm, above zero without changing any ordinary value.
TINY = 1e-300
# A value that is this close to an integer is that integer, but for rounding error.
INTEGER_TOLERANCE = 1e-9
