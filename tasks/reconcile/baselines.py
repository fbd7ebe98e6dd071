"""The reconcilers that FlowRec is compared with: bottom-up, top-down, middle-out, MinT and ERM.

All but top-down and middle-out come from hierarchicalforecast. Its tolerances are absolute, so its input is scaled to a
fixed size, and MinT's answer is checked against FlowRec's exact solve of the same problem.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowrec import weights
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, SolverError
from flowrec.network import Network
from flowrec.reconciliation import reconcile
from flowrec.solvers.problem import Status
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import ErmOptions, MinTOptions, Reconciler, TopDownOptions, needs_residuals
from flowrec.tasks.reconcile.memory import free_memory
from flowrec.tasks.reconcile.top_down import hand_down, tree_of

FLOWREC_WEIGHTS = {"ols": None, "wls_struct": "structural", "wls_var": "variance", "shrink": "shrink"}  # By estimator.
TOLERANCE = 1e-5  # A baseline's answer may be off by this share of each series' own size,
NOISE_FLOOR = 1e-13  # and by this share of the largest series'.
# Each method's input is scaled so that its largest value is this.
MINT_PEAK = 1000.0
ERM_PEAK = 100.0
# ERM is given this many periods, and learns from the last horizon of them. The regularised estimators get fewer, as
# they need memory for each.
CLOSED_ERM_PERIODS = 512
REGULARISED_ERM_PERIODS = 64
FLOAT_BYTES = 8
GB = 2**30


def follows_routes(options: Reconciler, structure: Structure) -> bool:
    """Tells whether a reconciler can be run again after events.

    One that learns from past flows cannot on a network, where events may send those flows another way.
    """
    return not (isinstance(options, ErmOptions | TopDownOptions) and isinstance(structure, Network))


def validate(options: Reconciler, structure: Structure) -> None:
    """Refuses a method that cannot work on this structure, before it tries."""
    needed = _dense_bytes(options, structure)
    free = free_memory() if needed else 0
    if needed > free:
        raise InputError(
            f"this baseline is dense, and would need about {needed / GB:,.0f} GB of memory for {len(structure):,} "
            f"series where {free / GB:.0f} GB are free; FlowRec with `weights: shrink` needs no dense matrix"
        )
    if isinstance(options, TopDownOptions):
        tree_of(options, structure)


def _dense_bytes(options: Reconciler, structure: Structure) -> int:
    """Estimates the memory of a method that works with dense matrices, and returns 0 for the others."""
    square_matrix = FLOAT_BYTES * len(structure) ** 2
    if isinstance(options, ErmOptions) and options.estimator != "closed":
        return 3 * square_matrix * structure.n_bottom * REGULARISED_ERM_PERIODS
    if isinstance(options, ErmOptions) or getattr(options, "estimator", "") == "shrink":
        return 6 * square_matrix
    return 0


@dataclass(frozen=True)
class Baseline:
    """A baseline with its input. Both functions return values of shape (series, steps)."""

    run: Callable[[], Floats]  # This is the call that is measured.
    exact: Callable[[], Floats] | None = None  # This gives the same problem to FlowRec's solver.

    def checked(self, values: Floats) -> tuple[Floats, bool]:
        """Returns the right answer, and whether `values` had to be replaced by it."""
        right = self.exact() if self.exact else values
        if not np.isfinite(right).all():
            raise SolverError("the baseline gave a value that is no number")
        sizes = np.abs(right).max(axis=1, keepdims=True)
        close = np.abs(values - right) <= TOLERANCE * sizes + NOISE_FLOOR * sizes.max()
        return (values, False) if close.all() else (right, True)


def set_up(options: Reconciler, structure: Structure, base: Floats, residuals: Floats, history: Floats) -> Baseline:
    """Sets up a baseline. `residuals` and `history` are of shape (series, periods), and end at the cutoff."""
    from hierarchicalforecast import methods

    validate(options, structure)
    if isinstance(options, TopDownOptions):
        return Baseline(partial(hand_down, options, structure, base, history))
    if isinstance(options, MinTOptions):
        return _mint(options, structure, base, residuals)
    if isinstance(options, ErmOptions):
        return _erm(options, structure, base, residuals, history)
    return Baseline(lambda: methods.BottomUpSparse().fit_predict(S=structure.S, y_hat=base)["mean"])


def for_changed_network(
    options: Reconciler, residuals: Floats, history: Floats, horizon: int
) -> Callable[[Structure, Ints, Floats], Floats]:
    """Returns the baseline as a function for a network that events have changed.

    The function takes that network, the slot of each of its series, and their base forecasts at some steps of
    the horizon. A slot beyond the rows of `history` is a series that an event has made, and has no past.
    """

    def run(structure: Structure, slots: Ints, base: Floats) -> Floats:
        has_past = (slots < len(history))[:, None]
        rows = np.minimum(slots, len(history) - 1)
        slot_residuals = np.where(has_past, residuals[rows], np.nan)
        slot_history = np.where(has_past, history[rows], np.nan)
        steps = base.shape[1]
        if isinstance(options, ErmOptions):
            # ERM learns from as many last periods as it is given steps, so it must be given as many as the run gave it.
            base = np.pad(base, ((0, 0), (0, horizon - steps)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            baseline = set_up(options, structure, base, slot_residuals, slot_history)
            values, _ = baseline.checked(baseline.run())
        return values[:, :steps]

    return run


def _erm(options: ErmOptions, structure: Structure, base: Floats, residuals: Floats, history: Floats) -> Baseline:
    from hierarchicalforecast import methods

    most_periods = CLOSED_ERM_PERIODS if options.estimator == "closed" else REGULARISED_ERM_PERIODS
    periods = min(history.shape[1], residuals.shape[1], most_periods)
    actual = np.nan_to_num(history[:, -periods:])
    if not periods or not actual.any():
        raise InputError("ERM learns from past flows and their residuals, and there are none")
    fitted = actual - np.nan_to_num(residuals[:, -periods:])
    unit = _largest(actual) / ERM_PEAK
    insample = {"y_insample": actual / unit, "y_hat_insample": fitted / unit}
    summing = structure.S.toarray()
    erm = methods.ERM(options.estimator, options.penalty)
    return Baseline(lambda: erm.fit_predict(S=summing, y_hat=base / unit, **insample)["mean"] * unit)


def _mint(options: MinTOptions, structure: Structure, base: Floats, residuals: Floats) -> Baseline:
    """Sets up MinT. Without bounds it is linear, so it is given only the part of the base that does not add up."""
    from hierarchicalforecast import methods

    residuals = residuals[:, ~np.isnan(residuals).all(axis=0)] / _largest(residuals)
    insample = {}
    if needs_residuals(options):
        errors = _errors_for_mint(structure, residuals)
        # It refuses residuals whose sums are all near zero, and adding 1 to them changes no variance.
        insample = {"y_insample": errors + 1, "y_hat_insample": np.zeros_like(errors)}
    if options.estimator == "shrink":
        mint = methods.MinTrace("mint_shrink", options.nonnegative)
        summing = structure.S.toarray()
    else:
        mint = methods.MinTraceSparse(options.estimator, options.nonnegative)
        summing = structure.S

    first_bottom = structure.n_aggregates
    if options.nonnegative:
        base = base.clip(0)
        coherent_part = np.zeros_like(base)
    else:
        coherent_part = structure.aggregate(base[first_bottom:])
    unit = _largest(base - coherent_part) / MINT_PEAK

    def run() -> Floats:
        try:
            answer = mint.fit_predict(S=summing, y_hat=(base - coherent_part) / unit, **insample)
            bottom = answer["mean"][first_bottom:] * unit
        except Exception:  # It gives up on some problems that have an answer, with errors of any class.
            return np.full(base.shape, np.nan)
        if options.nonnegative:
            return structure.aggregate(bottom.clip(0))
        return coherent_part + structure.aggregate(bottom)

    return Baseline(run, partial(_exact_mint, options, structure, base, residuals))


def _exact_mint(options: MinTOptions, structure: Structure, base: Floats, residuals: Floats) -> Floats:
    _, exponent = np.frexp(_largest(base))
    unit = 2.0**exponent  # Dividing by a power of two loses no digit.
    lower = 0 if options.nonnegative else None
    result = reconcile(structure, base / unit, "l2", FLOWREC_WEIGHTS[options.estimator], residuals, lower)
    if result.status is Status.NOT_CONVERGED:
        raise SolverError("MinT did not converge")
    return np.asarray(result.values * unit)


def _errors_for_mint(structure: Structure, residuals: Floats) -> Floats:
    """Returns centred residuals without gaps, whose variances are in the ratios that FlowRec's own weights have.

    The least variance is 1, which is far from any tolerance. A series whose residuals hardly vary gets random ones.
    """
    variance = 1 / weights.named_weights("variance", structure.A, residuals).weights
    errors = np.ma.filled(np.ma.masked_invalid(residuals).anom(axis=1), 0.0)
    constant = errors.var(axis=1, ddof=1) < 1e-6 * variance
    errors[constant] = np.random.default_rng(0).normal(size=errors[constant].shape)
    factors = np.sqrt(variance / variance.min() / errors.var(axis=1, ddof=1))
    return np.asarray(errors * factors[:, None])


def _largest(values: Floats) -> float:
    """Returns the largest absolute value, or 1 if all are zero."""
    return float(np.nanmax(np.abs(values), initial=0.0)) or 1.0
