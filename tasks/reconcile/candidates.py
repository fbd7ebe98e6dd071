"""Reconciles every model with every reconciler at one cutoff, measures each call, and caches the outcome."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np

import flowrec
from flowrec.arrays import Floats
from flowrec.errors import InputError, SolverError
from flowrec.solvers.problem import Status
from flowrec.structure import unfactored
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.forecast.base import ModelForecast, read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.prepare.prepared import PreparedData, read_stage
from flowrec.tasks.progress import counted, metered, say
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.measure import Cost, measure
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import BASE, Pair, flowrec_arguments, on_structure, past_for
from flowrec.tasks.run.executor import Executor, reason
from flowrec.tasks.store.arrays import is_cached, read_arrays, write_arrays
from flowrec.tasks.store.files import StoreError, cache_reading, digest

RECIPE = 3  # raised whenever our code alters a reconciliation, so that caches miss
WARM_UP = 0.5  # seconds; a first call that is faster is measured again, because it also loaded code

_warm: set[str] = set()


@dataclass(frozen=True)
class Candidate:
    values: Floats
    incoherence: float
    status: str = ""
    seconds: float = np.nan
    peak_mb: float = np.nan
    corrected: bool = False  # a baseline's own answer was off, and the exact one stands


@dataclass(frozen=True)
class Failure:
    pair: Pair
    cutoff: int
    why: str
    bad_input: bool  # such as bounds that cannot hold


def reconcilers_of(plan: Plan, model: str) -> list[str]:
    return [BASE, *(plan.reconcilers if model in plan.reconciled else ())]


def reconcile_all(plan: Plan, executor: Executor) -> list[Failure]:
    run, failed = plan.run, list[Failure]()
    models, reconcilers = counted(len(plan.reconciled), "model"), counted(len(plan.reconcilers), "reconciler")
    say(f"Reconciling {models} × {reconcilers}, for the forecast and {counted(len(run.windows), 'backtest window')}")
    calls = run.calls(reconcile_cutoff, (one for one in run.cutoffs if not _done(plan, one)), plan)
    for _, result in metered(executor.spread(calls, quick=True), "cutoffs", len(calls)):
        if isinstance(result, BaseException):
            raise result
        failed += result
    return failed


def _done(plan: Plan, cutoff: int) -> bool:
    prepared, pairs = (
        read_stage(plan.run, cutoff),
        [(m, name) for m in plan.candidates for name in reconcilers_of(plan, m)],
    )
    files = [(pair, False) for pair in pairs if pair[1] != BASE] + [(pair, True) for pair in pairs if prepared.changes]
    return all(is_cached(plan.run.store, _target(plan, prepared, *one)) for one in files)


def basis(plan: Plan, window: int) -> list[Any]:
    """All that a window's reconciliations and their errors depend on, in a heavy run."""
    return [_libraries(), plan.windows[window], list(plan.models), plan.weights.get(window), plan.reconcilers]


def reconcile_cutoff(plan: Plan, cutoff: int) -> list[Failure]:
    prepared, store, failures = read_stage(plan.run, cutoff), plan.run.store, []
    for model in plan.candidates:
        base = cache(partial(read_base, plan, model, cutoff))
        for name in reconcilers_of(plan, model):
            pair = model, name
            try:
                if name != BASE and not is_cached(store, target := _target(plan, prepared, pair)):
                    write_arrays(store, target, *_measured(prepared, name, base()))
                if prepared.changes and not is_cached(store, target := _target(plan, prepared, pair, routed=True)):
                    live = route(prepared, name, base(), read_candidate(plan, prepared, pair).values).live
                    write_arrays(store, target, {"values": live.values})
            except StoreError:
                raise
            except Exception as error:  # the baselines fail with any class
                failures.append(Failure(pair, cutoff, reason(error), isinstance(error, InputError)))
    return failures


def read_candidate(plan: Plan, prepared: PreparedData, pair: Pair) -> Candidate:
    """With every route open."""
    if pair[1] == BASE:
        values = read_base(plan, pair[0], prepared.cutoff).values
        return Candidate(values, prepared.structure.incoherence(values))
    with cache_reading():
        arrays, record = read_arrays(plan.run.store, _target(plan, prepared, pair))
    return Candidate(arrays["values"], **record)


def read_routed(plan: Plan, prepared: PreparedData, pair: Pair) -> Floats:
    """On the routed structure."""
    if not prepared.changes:
        return read_candidate(plan, prepared, pair).values
    with cache_reading():
        return read_arrays(plan.run.store, _target(plan, prepared, pair, routed=True))[0]["values"]


@cache
def _libraries() -> list[Any]:
    return [RECIPE, version("flowrec"), version("hierarchicalforecast")]


def _target(plan: Plan, prepared: PreparedData, pair: Pair, routed: bool = False) -> str:
    model, name = pair
    alone = model in plan.models and not plan.models[model][0].largest
    keys = [plan.models[model][1]] if alone else [key for _, key in plan.models.values()]
    members: list[Any] = [*[model] * (not alone), *((key, plan.data[prepared.cutoff][key]) for key in keys)]
    members += [plan.effects[prepared.cutoff], plan.weights.get(prepared.cutoff) if model == "blend" else None]
    key = digest(
        _libraries(), prepared.key, members, plan.run.inputs.reconcilers.get(name), routed and prepared.routing_key
    )
    return f"cache/reconciled/{prepared.cutoff}/{key}.parquet"


def _call(prepared: PreparedData, name: str, base: ModelForecast) -> Callable[[], tuple[Floats, Status]]:
    options = prepared.run.config.reconcilers[name]
    assert isinstance(options, FlowRecOptions)
    given = flowrec_arguments(prepared, name, base) | options.model_dump(
        include={"loss", "solver", "epsilon", "time_limit", "integer"}
    )
    constraints = prepared.run.inputs.rules(name).constraints(prepared.cutoff, prepared.run.config.horizon)
    given["constraints"] = on_structure(constraints, prepared.structure)
    structure = unfactored(prepared.structure)  # so that the measure includes all the cost

    def solve() -> tuple[Floats, Status]:
        result = flowrec.reconcile(structure, base.values, **given)
        return result.values, result.status

    return solve


@cache
def _compile() -> None:
    """The solver's kernels are compiled once for each installation, which no measure should include."""
    network = flowrec.Network.from_paths({"a": ["A", "B", "C"], "b": ["B", "C"], "c": ["A", "B"]})
    flowrec.reconcile(network, np.arange(2.0 * len(network)).reshape(-1, 2) ** 2 % 11, lower=1)


def _measured(prepared: PreparedData, name: str, base: ModelForecast) -> tuple[dict[str, Floats], dict[str, Any]]:
    _compile()
    options, structure, corrected = prepared.run.config.reconcilers[name], prepared.structure, False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(options, FlowRecOptions):
            (values, status), cost = _warm_measure(prepared, name, partial(_call, prepared, name, base))
        else:
            baseline = baselines.prepare(options, structure, base.values, *past_for(options, prepared, base))
            values, cost = _warm_measure(prepared, name, lambda: baseline.run)
            (values, corrected), status = baseline.checked(values), Status.SOLVED
            values = values if base.off is None else structure.aggregate((values * ~base.off)[structure.n_aggregates :])
    if status is Status.NOT_CONVERGED or not np.isfinite(values).all():
        raise SolverError("it did not converge")
    record = {"incoherence": structure.incoherence(values), "status": str(status), "corrected": corrected, **vars(cost)}
    return {"values": np.ascontiguousarray(values, dtype=float)}, record


def _warm_measure(prepared: PreparedData, name: str, call: Callable[[], Callable[[], Any]]) -> tuple[Any, Cost]:
    result, cost = measure(call())
    if (kind := prepared.run.inputs.reconcilers[name]) not in _warm and cost.seconds < WARM_UP:
        result, cost = measure(call())
    _warm.add(kind)
    return result, cost
