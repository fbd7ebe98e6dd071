"""The table `across` of `benchmarks.solvers`: reconciling across series and across time at once.

A *period* here is any of the 28 days, their 4 weeks or their sum, in the order sum, weeks, days.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace

from benchmarks import peer
from benchmarks.cases import FORECAST_NOISE, Case, true_flows
from benchmarks.harness import format_duration, print_heading, print_row, time_median
from benchmarks.solver_timing import time_solver
from flowrec import reconcile_across_time
from flowrec.arrays import Floats
from flowrec.structure import Structure

HORIZON = 28
PERIOD_LENGTHS = (28, 7, 1)


def temporal_summing_matrix() -> Floats:
    """Returns (periods, days), with a 1 where the period holds the day."""
    days = np.arange(HORIZON)
    blocks = [days // length == np.arange(HORIZON // length)[:, None] for length in PERIOD_LENGTHS]
    return np.vstack(blocks).astype(float)


def period_forecasts(structure: Structure, temporal_matrix: Floats) -> Floats:
    """Draws base forecasts, (series, periods), whose relative noise falls with the root of the period's length."""
    rng = np.random.default_rng(0)
    forecasts = true_flows(structure, HORIZON, rng) @ temporal_matrix.T
    lengths = temporal_matrix.sum(axis=1)
    forecasts *= (1 + FORECAST_NOISE * rng.standard_normal(forecasts.shape) / np.sqrt(lengths)).clip(0)
    return forecasts


def peer_on_arrays(structure: Structure, forecasts: Floats, temporal_matrix: Floats) -> Floats:
    """Reconciles across series and then across time with the peer's methods alone, which spares it its frames."""
    across_series = peer.sparse_mint().fit_predict(structure.S, forecasts)["mean"]
    across_both = MinTrace("ols").fit_predict(temporal_matrix, np.ascontiguousarray(across_series.T))["mean"]
    return np.asarray(across_both.T)


def prepare_peer_on_frames(structure: Structure, forecasts: Floats, temporal_matrix: Floats) -> Callable[[], object]:
    """Builds the peer's frames, and returns a call that makes the same two passes as its documentation does."""
    lengths = temporal_matrix.sum(axis=1)
    period_ids = np.array([f"k{int(length)}-{period}" for period, length in enumerate(lengths)])
    frame = pd.DataFrame(
        {
            "unique_id": np.array(structure.ids).repeat(len(period_ids)),
            "ds": np.tile(np.arange(len(period_ids)), len(structure)),
            "model": forecasts.ravel(),
        }
    )
    summing_matrix = peer.summing_matrix(structure)
    series_levels = peer.ids_by_level(structure)
    temporal_frame = pd.DataFrame(temporal_matrix, columns=period_ids[-HORIZON:]).assign(temporal_id=period_ids)
    period_levels = {f"k{length}": period_ids[lengths == length] for length in PERIOD_LENGTHS}

    def reconcile_twice() -> pd.DataFrame:
        first_pass = HierarchicalReconciliation([peer.sparse_mint()]).reconcile(frame, series_levels, summing_matrix)
        # The peer appends the reconciled values as a last column; they are the second pass's base forecasts.
        first_pass = first_pass.assign(model=first_pass.iloc[:, -1], temporal_id=period_ids[first_pass.ds])
        first_pass = first_pass[[*frame, "temporal_id"]]
        across_time = HierarchicalReconciliation([MinTrace("ols")])
        return across_time.reconcile(first_pass, period_levels, temporal_frame, temporal=True)

    return reconcile_twice


def across_table(cases: dict[str, Case]) -> None:
    """Sets one joint solve against the peer's two passes, which for equal weights have the same optimum."""
    columns = "FlowRec", "Peer on arrays", "Ratio", "Largest difference", "Peer on frames", "Ratio", "Non-negative"
    print_heading("Across time: 28 days, 4 weeks and their sum, ℓ2", "Case", *columns)
    temporal_matrix = temporal_summing_matrix()
    lengths = temporal_matrix.sum(axis=1)
    for name, (structure, _) in cases.items():
        forecasts = period_forecasts(structure, temporal_matrix)
        base_by_length = {length: np.ascontiguousarray(forecasts[:, lengths == length]) for length in PERIOD_LENGTHS}

        seconds, result = time_solver(reconcile_across_time, structure, base_by_length)
        array_seconds, peer_values = time_median(partial(peer_on_arrays, structure, forecasts, temporal_matrix))
        frame_seconds = time_median(prepare_peer_on_frames(structure, forecasts, temporal_matrix)).seconds
        nonnegative_seconds = time_solver(reconcile_across_time, structure, base_by_length, lower=0).seconds

        daily_values = result.values[1]  # keyed by the periods' length
        largest_difference = np.abs(peer_values[:, -HORIZON:] - daily_values).max()
        print_row(
            [
                name,
                format_duration(seconds),
                format_duration(array_seconds),
                f"{array_seconds / seconds:.1f}×",
                f"{largest_difference:.0e}",
                format_duration(frame_seconds),
                f"{frame_seconds / seconds:.0f}×",
                format_duration(nonnegative_seconds),
            ]
        )
