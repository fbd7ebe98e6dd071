"""Checks the options that can be judged without data. Reading a config needs this, so it imports no solver."""

from collections.abc import Sequence

import numpy as np

from flowrec.errors import InputError, did_you_mean, quote_some
from flowrec.losses import L2, Loss

SOLVERS = ("auto", "projection", "flow")


def group_columns(levels: Sequence[Sequence[str]]) -> list[str]:
    """Lists every column that some level names, in the order of first mention."""
    return list(dict.fromkeys(column for level in levels for column in level))


def validate_options(loss: Loss, weights: object, solver: str, epsilon: float, time_limit: float) -> None:
    """Raises an `InputError` if one of the options of `reconcile` is invalid, or does not go with the loss."""
    if solver not in SOLVERS:
        raise InputError(f"unknown solver {solver!r} (known: {quote_some(SOLVERS)}){did_you_mean(solver, SOLVERS)}")
    if not 0 <= epsilon < np.inf or not time_limit > 0:
        raise InputError("`epsilon` must be zero or more, and `time_limit` above zero")
    if isinstance(weights, str) and weights == "shrink":
        _require_l2(loss, "weights 'shrink'")
    if solver == "projection":
        _require_l2(loss, "solver 'projection'")
    if epsilon > 0:
        _require_l2(loss, "`epsilon`")
    if solver == "flow":
        _require_conic(loss)


def _require_l2(loss: Loss, option: str) -> None:
    if loss != L2:
        raise InputError(f"{option} works with the l2 loss only, not with {loss}")


def _require_conic(loss: Loss) -> None:
    from flowrec.solvers.conic import form_of

    if not form_of(loss):
        raise InputError(f"solver 'flow' cannot take the loss {loss}; use 'auto'")
