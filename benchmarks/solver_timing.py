"""Times FlowRec's solvers. Each call gets a structure with no ordering or factor kept, so the time includes them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from benchmarks.harness import Returned, Timing, time_median
from flowrec import Result, reconcile
from flowrec.arrays import Floats
from flowrec.structure import Structure, unfactored
from flowrec.tasks.reconcile.measure import measure

LONG_SOLVE_SECONDS = 10  # a solve that takes longer is not repeated
REPEAT_BUDGET_SECONDS = 6


class MeasuredSolve(NamedTuple):
    seconds: float
    result: Result
    memory: str  # the peak beyond the inputs, as a table shows it


def time_solver(solver: Callable[..., Returned], structure: Structure, base: object, **settings) -> Timing[Returned]:
    """Times `reconcile` or `reconcile_across_time`, and exits if it did not converge."""
    timing = time_median(lambda fresh: solver(fresh, base, **settings), lambda: (unfactored(structure),))
    if timing.returned.status == "not_converged":
        raise SystemExit(f"{structure}: {timing.returned.status}")
    return timing


def measure_reconcile(structure: Structure, base: Floats | pd.DataFrame, **settings) -> MeasuredSolve:
    """Measures the peak memory of one call of `reconcile`, and then times it. Exits if it reached no optimum."""
    solve = partial(reconcile, base=base, **settings)
    result, cost = measure(partial(solve, unfactored(structure)))
    if cost.seconds > LONG_SOLVE_SECONDS:
        seconds = cost.seconds
    else:
        seconds = time_median(solve, lambda: (unfactored(structure),), REPEAT_BUDGET_SECONDS).seconds
    if result.status not in ("solved", "relaxed"):
        raise SystemExit(f"{structure}: {result.status}")
    return MeasuredSolve(seconds, result, f"{cost.peak_mb:,.0f} MB")
