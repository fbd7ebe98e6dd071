"""The reconcilers that FlowRec is compared with. hierarchicalforecast's get input of a fixed size, and are checked."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import flowrec
from flowrec import weights
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, SolverError
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import ErmOptions, MinTOptions, Reconciler, TopDownOptions
from flowrec.tasks.reconcile.measure import free_memory
from flowrec.tasks.reconcile.top_down import hand_down, tree_of

WEIGHTS = {"ols": None, "wls_struct": "structural", "wls_var": "variance", "shrink": "shrink"}
TOLERANCE = 1e-5  # of a series' own size
MINT_PEAK, ERM_PEAK = 1000.0, 100.0  # the largest value that each is given


def needs_residuals(options: Reconciler) -> bool:
    return isinstance(options, ErmOptions) or getattr(options, "estimator", "") in ("wls_var", "shrink")


def _dense_bytes(options: Reconciler, structure: Structure) -> int:
    n, p = len(structure), structure.n_bottom
    if isinstance(options, ErmOptions):
        return 8 * (6 * n * n if options.estimator == "closed" else 3 * n * p * n * 64)
    return 48 * n * n if getattr(options, "estimator", "") == "shrink" else 0


def validate(options: Reconciler, structure: Structure) -> None:
    """Refuses a method that cannot work on this structure, before it tries."""
    if (needed := _dense_bytes(options, structure)) and needed > (free := free_memory()):
        raise InputError(
            f"this baseline is dense, and would need about {needed / 2**30:,.0f} GB of memory for {len(structure):,} "
            f"series where {free / 2**30:.0f} GB are free; FlowRec with `weights: shrink` needs no dense matrix"
        )
    if isinstance(options, TopDownOptions):
        tree_of(options, structure)


@dataclass(frozen=True)
class Baseline:
    run: Callable[[], Floats]  # the call to be measured
    exact: Callable[[], Floats] | None = None  # the same problem, for FlowRec's solver

    def checked(self, values: Floats) -> tuple[Floats, bool]:
        """The right answer, and whether these values were not it."""
        right = self.exact() if self.exact else values
        if not np.isfinite(right).all():
            raise SolverError("the baseline gave a value that is no number")
        sizes = np.abs(right).max(axis=1, keepdims=True)
        wrong = not (np.abs(values - right) <= TOLERANCE * sizes + 1e-13 * sizes.max()).all()
        return right if wrong else values, wrong


def prepare(options: Reconciler, structure: Structure, base: Floats, residuals: Floats, history: Floats) -> Baseline:
    """`history` and `residuals` both end at the cutoff."""
    from hierarchicalforecast import methods

    validate(options, structure)
    if isinstance(options, TopDownOptions):
        return Baseline(partial(hand_down, options, structure, base, history))
    if isinstance(options, MinTOptions):
        return _mint(options, structure, base, residuals)
    if not isinstance(options, ErmOptions):
        return Baseline(lambda: methods.BottomUpSparse().fit_predict(S=structure.S, y_hat=base)["mean"])
    width = min(history.shape[1], residuals.shape[1], 512 if options.estimator == "closed" else 64)
    if not width or not np.nan_to_num(history[:, -width:]).any():
        raise InputError("ERM learns from past flows and their residuals, and there are none")
    actual, S = np.nan_to_num(history[:, -width:]), structure.S.toarray()
    unit = _unit(actual) / ERM_PEAK
    given = {"y_insample": actual / unit, "y_hat_insample": (actual - np.nan_to_num(residuals[:, -width:])) / unit}
    erm = methods.ERM(options.estimator, options.penalty)
    return Baseline(lambda: erm.fit_predict(S=S, y_hat=base / unit, **given)["mean"] * unit)


def _mint(options: MinTOptions, structure: Structure, base: Floats, residuals: Floats) -> Baseline:
    """Without bounds MinT is linear, so it is given only what does not add up, at a size that suits its tolerances."""
    from hierarchicalforecast import methods

    m, dense = structure.n_aggregates, options.estimator == "shrink"
    residuals = residuals[:, ~np.isnan(residuals).all(axis=0)] / _unit(residuals)
    errors = _usable(structure, residuals) if needs_residuals(options) else None
    # It refuses residuals whose sums are all near zero.
    given = {} if errors is None else {"y_insample": errors + 1, "y_hat_insample": np.zeros_like(errors)}
    kind, S = (methods.MinTrace, structure.S.toarray()) if dense else (methods.MinTraceSparse, structure.S)
    mint = kind("mint_shrink" if dense else options.estimator, options.nonnegative)
    base = base.clip(0) if options.nonnegative else base
    coherent = 0 * base if options.nonnegative else structure.aggregate(base[m:])
    unit = _unit(base - coherent) / MINT_PEAK

    def run() -> Floats:
        try:
            bottom = mint.fit_predict(S=S, y_hat=(base - coherent) / unit, **given)["mean"][m:] * unit
        except Exception:  # it gives up with any class, on problems that have an answer
            return np.full(base.shape, np.nan)
        return structure.aggregate(bottom.clip(0)) if options.nonnegative else coherent + structure.aggregate(bottom)

    def exact() -> Floats:
        lower, size = 0 if options.nonnegative else None, 2.0 ** np.frexp(_unit(base))[1]
        result = flowrec.reconcile(structure, base / size, "l2", WEIGHTS[options.estimator], residuals, lower)
        if result.status is flowrec.Status.NOT_CONVERGED:
            raise SolverError("MinT did not converge")
        return np.asarray(result.values * size)

    return Baseline(run, exact)


def _usable(structure: Structure, residuals: Floats) -> Floats:
    """Without gaps, and with the variances that FlowRec's own weights have. The least is 1, far from any tolerance."""
    variance = 1 / weights.named("variance", structure.A, residuals).weights
    errors = np.ma.filled(np.ma.masked_invalid(residuals).anom(axis=1), 0.0)
    still = errors.var(axis=1, ddof=1) < 1e-6 * variance
    errors[still] = np.random.default_rng(0).normal(size=errors[still].shape)
    return np.asarray(errors * np.sqrt(variance / variance.min() / errors.var(axis=1, ddof=1))[:, None])


def _unit(values: Floats) -> float:
    return float(np.nanmax(np.abs(values), initial=0.0)) or 1.0


def needs_past(options: Reconciler) -> bool:
    return needs_residuals(options) or isinstance(options, TopDownOptions)


def method(options: Reconciler, residuals: Floats, history: Floats) -> Callable[[Structure, Ints, Floats], Floats]:
    """The baseline on a network that events have changed. Series in later slots have no past."""

    def run(structure: Structure, slots: Ints, base: Floats) -> Floats:
        known = np.minimum(slots, len(history) - 1)
        errors, past = (np.where((known == slots)[:, None], table[known], np.nan) for table in (residuals, history))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            baseline = prepare(options, structure, base, errors, past)
            return baseline.checked(baseline.run())[0]

    return run


def follows_routes(options: Reconciler, structure: Structure) -> bool:
    """Whether it can be run again after events. One that learns from past flows cannot, where they may be rerouted."""
    return not (isinstance(options, ErmOptions | TopDownOptions) and isinstance(structure, Network))
