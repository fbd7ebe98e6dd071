"""Reconciles one forecast with one reconciler, with every route open, and measures the call."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import SolverError
from flowrec.network import Network
from flowrec.reconciliation import Result, reconcile
from flowrec.solvers.problem import Status
from flowrec.structure import unfactored
from flowrec.tasks.config.reconcilers import FlowRecOptions, Reconciler
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.measure import Cost, measure
from flowrec.tasks.reconcile.settings import constraints_on, flowrec_arguments, residuals_and_history

Answer = TypeVar("Answer")

WARM_UP_SECONDS = 0.5  # A first call that is faster than this is measured again, because it also loaded code.

_warmed_up: set[str] = set()  # The keys of the reconcilers that this process has run.


@dataclass(frozen=True)
class Report:
    """How a reconciliation went. The manifest has these fields for each pair."""

    incoherence: float
    status: str = ""
    seconds: float = np.nan
    peak_mb: float = np.nan
    corrected: bool = False  # A baseline's own answer was off, and the exact one stands in its place.


def reconcile_measured(prepared: PreparedData, reconciler: str, forecast: ModelForecast) -> tuple[Floats, Report]:
    """Returns the reconciled values, of shape (series, steps), and how that went."""
    _compile_kernels()
    options = prepared.run.config.reconcilers[reconciler]
    key = prepared.run.inputs.reconciler_keys[reconciler]
    corrected = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(options, FlowRecOptions):
            result, cost = _measure_warm(key, lambda: _flowrec_call(prepared, reconciler, options, forecast))
            values = result.values
            status = result.status
        else:
            values, corrected, cost = _run_baseline(prepared, key, options, forecast)
            status = Status.SOLVED
    if status is Status.NOT_CONVERGED or not np.isfinite(values).all():
        raise SolverError("it did not converge")
    report = Report(prepared.structure.incoherence(values), str(status), cost.seconds, cost.peak_mb, corrected)
    return np.ascontiguousarray(values, dtype=float), report


def _flowrec_call(
    prepared: PreparedData, reconciler: str, options: FlowRecOptions, forecast: ModelForecast
) -> Callable[[], Result]:
    """Gathers the arguments of `reconcile`, and returns the call that is to be measured."""
    arguments = flowrec_arguments(prepared, reconciler, forecast)
    arguments |= options.model_dump(include={"loss", "solver", "epsilon", "time_limit", "integer"})
    constraints = prepared.run.inputs.rules(reconciler).constraints(prepared.cutoff, prepared.run.config.horizon)
    arguments["constraints"] = constraints_on(constraints, prepared.structure)
    structure = unfactored(prepared.structure)  # With a factor kept from another call, the measure would lack its cost.
    return lambda: reconcile(structure, forecast.values, **arguments)


def _run_baseline(
    prepared: PreparedData, key: str, options: Reconciler, forecast: ModelForecast
) -> tuple[Floats, bool, Cost]:
    """Returns a baseline's values, whether they had to be corrected, and the cost."""
    structure = prepared.structure
    residuals, history = residuals_and_history(options, prepared, forecast)
    baseline = baselines.set_up(options, structure, forecast.values, residuals, history)
    values, cost = _measure_warm(key, lambda: baseline.run)
    values, corrected = baseline.checked(values)
    if forecast.off is not None:  # A baseline knows no bounds, so what is switched off is set to zero afterwards.
        bottom = (values * ~forecast.off)[structure.n_aggregates :]
        values = structure.aggregate(bottom)
    return values, corrected, cost


def _measure_warm(reconciler_key: str, make_call: Callable[[], Callable[[], Answer]]) -> tuple[Answer, Cost]:
    """Measures the call that `make_call` sets up, and repeats a reconciler's first if that was quick."""
    answer, cost = measure(make_call())
    if reconciler_key not in _warmed_up and cost.seconds < WARM_UP_SECONDS:
        answer, cost = measure(make_call())
    _warmed_up.add(reconciler_key)
    return answer, cost


@cache
def _compile_kernels() -> None:
    """Solves a tiny bounded problem, so that no measure includes the compiling of the solver's kernels."""
    network = Network.from_paths({"a": ["A", "B", "C"], "b": ["B", "C"], "c": ["A", "B"]})
    incoherent = np.arange(2.0 * len(network)).reshape(-1, 2) ** 2 % 11
    reconcile(network, incoherent, lower=1)
