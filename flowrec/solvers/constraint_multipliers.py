"""The small dense problem inside each Newton step of `side_constraints`.

Each constraint has a sum and a multiplier λ. Changing the multipliers from λ₀ moves the sums to

    sums − curvature · (λ − λ₀),

where the curvature is symmetric and positive definite. The task is to find the λ at which every sum is within its
limits, on the upper one where λ > 0, and on the lower one where λ < 0.
"""

import numpy as np
from scipy.linalg import lapack

from flowrec.arrays import Floats, Mask
from flowrec.solvers.kernels import kernel

MAX_ROUNDS = 100
SWEEPS_PER_ROUND = 4


def solve_multipliers(
    curvature: Floats, sums: Floats, low: Floats, high: Floats, start: Floats, tolerance: float
) -> Floats:
    """Returns λ, given the `sums` at λ₀ = `start`. It is done once sweeps move no sum by more than `tolerance`.

    Sweeps over single multipliers find which are zero, and linear solves then settle the others together.
    """
    lambdas = start.copy()
    sums = sums.copy()
    for _ in range(MAX_ROUNDS):
        if _sweep(curvature, sums, low, high, lambdas, SWEEPS_PER_ROUND) <= tolerance:
            break
        _settle_binding(curvature, sums, low, high, lambdas)
    return lambdas


def _settle_binding(curvature: Floats, sums: Floats, low: Floats, high: Floats, lambdas: Floats) -> None:
    """Puts every sum whose λ is not zero on its limit. Changes `lambdas` and `sums` in place.

    A multiplier that would change its sign stops at zero instead, and the others are solved for again.
    """
    while lambdas.any():
        binding = np.flatnonzero(lambdas)
        current = lambdas[binding]
        excess = sums[binding] - np.where(current > 0, high[binding], low[binding])
        curvature_rows = curvature[binding]
        block = curvature_rows.take(binding, axis=1)
        _, step, failed = lapack.dposv(block.T, excess)
        if failed:
            return

        # The multiplier of an equation, whose two limits are equal, may have either sign.
        turning = (current * (current + step) < 0) & (low[binding] < high[binding])
        updated = _step_to_zeros(current, step, turning, block, excess) if turning.any() else current + step
        sums -= (updated - current) @ curvature_rows
        lambdas[binding] = updated
        if not turning.any():
            return


def _step_to_zeros(current: Floats, step: Floats, turning: Mask, curvature: Floats, excess: Floats) -> Floats:
    """Returns the multipliers after a step that is cut short, so that none of the `turning` ones changes its sign.

    Either the whole step ends where the first one reaches zero, or all turning ones stop at zero while the others
    go all the way. It takes whichever gains more.
    """
    lengths = np.where(turning, -current / np.where(turning, step, 1), 1)
    shortest = lengths.min()
    until_first_zero = np.where(turning & (lengths == shortest), 0, current + shortest * step)
    with_all_at_zero = np.where(turning, 0, current + step)

    def gain(change: Floats) -> float:
        return float(change @ (excess - curvature @ change / 2))

    return current + max(until_first_zero - current, with_all_at_zero - current, key=gain)


@kernel
def _sweep(curvature: Floats, sums: Floats, low: Floats, high: Floats, lambdas: Floats, n_sweeps: int) -> float:
    """Sets each multiplier in turn to its best value, in place. Returns the most that one moved its own sum."""
    largest_move = 0.0
    for _ in range(n_sweeps):
        for k in range(len(lambdas)):
            released_sum = sums[k] + curvature[k, k] * lambdas[k]  # what the sum would be with this λ at zero
            best = (released_sum - min(max(released_sum, low[k]), high[k])) / curvature[k, k]
            change = best - lambdas[k]
            lambdas[k] = best
            if change != 0:
                largest_move = max(largest_move, abs(change) * curvature[k, k])
                for other in range(len(lambdas)):
                    sums[other] -= change * curvature[k, other]
    return largest_move
