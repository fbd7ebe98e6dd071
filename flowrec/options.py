"""Options that can be judged without data. A config needs these, and loads no solver for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flowrec.errors import InputError, nearest, some
from flowrec.losses import L2, Loss

SOLVERS = ("auto", "projection", "flow")


def group_columns(levels: Sequence[Sequence[str]]) -> list[str]:
    """Every column that some level names, in order of first mention."""
    return list(dict.fromkeys(column for level in levels for column in level))


def validate_options(loss: Loss, weights: Any, solver: str, epsilon: float, time_limit: float) -> None:
    if solver not in SOLVERS:
        raise InputError(f"unknown solver {solver!r} (known: {some(SOLVERS)}){nearest(solver, SOLVERS)}")
    if not 0 <= epsilon < np.inf or not time_limit > 0:
        raise InputError("`epsilon` must be zero or more, and `time_limit` above zero")
    shrink = isinstance(weights, str) and weights == "shrink"
    only_l2 = {"weights 'shrink'": shrink, "solver 'projection'": solver == "projection", "`epsilon`": epsilon > 0}
    for option, used in only_l2.items():
        if used and loss != L2:
            raise InputError(f"{option} works with the l2 loss only, not with {loss}")
    if solver != "flow":
        return
    from flowrec.solvers.conic import form_of

    if not form_of(loss):
        raise InputError(f"solver 'flow' cannot take the loss {loss}; use 'auto'")
