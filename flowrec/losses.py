"""Losses: what it costs to adjust a series by x from its base forecast.

To add a convex loss, write a frozen dataclass that subclasses `Loss`, give it `value` and `slope`, and list it in
`LOSSES_BY_NAME`. Its fields become the numbers after its name, as in `huber:2.5`.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from numbers import Real

import numpy as np

from flowrec.arrays import TINY, Floats
from flowrec.errors import InputError, did_you_mean

# A finite stand-in for a slope that overflows.
HUGE = 1e300

# Where a proximal map has no closed form, Newton's method finds it to this relative precision.
PROX_TOLERANCE = 1e-9
MAX_PROX_ITERATIONS = 100
MAX_POWER_PROX_ITERATIONS = 60

DIFFERENCE_STEP = 1e-5  # of a central difference, relative to x
# The loss `Steps` counts trucks. A load that exceeds full ones by this share of a truck is roundoff, and needs no more.
TRUCK_TOLERANCE = 1e-7

# A user's function is checked at this many points, allowing for roundoff relative to each value and to the largest.
CHECKED_POINTS = 201
VALUE_ROUNDOFF = 1e-9
PEAK_ROUNDOFF = 1e-12


class Loss:
    """A cost for each series that is least at x = 0. Its methods work on arrays, entry by entry.

    `rates` and `convex` decide which method solves a problem; see `flowrec.solvers.methods`.
    """

    def value(self, x: Floats) -> Floats:
        """Returns the cost of each adjustment."""
        raise NotImplementedError

    def slope(self, x: Floats) -> Floats:
        """Returns the derivative. At a kink, any value between the two slopes will do."""
        raise NotImplementedError

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        """Returns the x that minimises step · value(x) + (x − v)² / 2, and the derivative dx/dv.

        This default suits any smooth convex loss. It takes Newton steps on x + step · slope(x) = v, and bisects
        where a step would leave the bracket around the root or is slow. A closed form is quicker, if there is one.
        """
        low = np.minimum(v, 0)
        high = np.maximum(v, 0)
        x = np.zeros_like(v)
        last_move = np.full_like(v, np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(MAX_PROX_ITERATIONS):
                excess = x + step * self.slope(x) - v
                excess_slope = 1 + step * np.fmax(_central_difference(self.slope, x), 0)
                low = np.where(excess < 0, x, low)
                high = np.where(excess > 0, x, high)

                newton_x = x - excess / excess_slope
                slow = np.abs(newton_x - x) > np.maximum(last_move / 2, PROX_TOLERANCE * np.abs(v))
                next_x = np.where((newton_x >= low) & (newton_x <= high) & ~slow, newton_x, (low + high) / 2)
                last_move = np.abs(next_x - x)
                x = next_x
                if (last_move <= PROX_TOLERANCE * np.abs(v)).all():
                    break
        return x, 1 / excess_slope

    @property
    def rates(self) -> tuple[float, float] | None:
        """The cost per unit below and above the base forecast, or None unless the loss is linear on each side."""
        return None

    @property
    def convex(self) -> bool:
        return True


@dataclass(frozen=True)
class Lp(Loss):
    """|x|ᵖ. `Lp(0)` counts the series that move. For p between 0 and 1, only a local optimum is found."""

    p: float

    def __post_init__(self) -> None:
        _require_positive(self, "p", allow_zero=True)

    def value(self, x: Floats) -> Floats:
        if self.p == 0:
            return (x != 0).astype(float)
        return np.abs(x) ** self.p

    def slope(self, x: Floats) -> Floats:
        return self.p * np.sign(x) * np.abs(x) ** (self.p - 1)

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        """Solves |x| + step · p · |x|^q = |v|, where q = p − 1, by Newton steps on its logarithm in u = log |x|.

        It needs p > 1. That function of u is then convex, so from a start above the root the steps descend onto it.
        """
        q = self.p - 1
        log_coefficient = math.log(step * self.p)
        log_v = np.log(np.maximum(np.abs(v), TINY))
        u = np.minimum(log_v, (log_v - log_coefficient) / q)  # the smallest u at which either term alone is |v|
        for _ in range(MAX_POWER_PROX_ITERATIONS):
            # Both terms are shares of |v|.
            linear_term = np.exp(u - log_v)
            power_term = np.exp(log_coefficient + q * u - log_v)
            excess = np.log(linear_term + power_term)
            u -= excess * (linear_term + power_term) / (linear_term + q * power_term)
            if excess.max() < PROX_TOLERANCE:
                break
        return np.sign(v) * np.exp(u), 1 / (linear_term + q * power_term) * linear_term

    @property
    def rates(self) -> tuple[float, float] | None:
        return (1.0, 1.0) if self.p == 1 else None

    @property
    def convex(self) -> bool:
        return self.p >= 1


@dataclass(frozen=True)
class Huber(Loss):
    """x² / 2 up to |x| = delta, and linear beyond."""

    delta: float

    def __post_init__(self) -> None:
        _require_positive(self, "delta")

    def value(self, x: Floats) -> Floats:
        capped = np.minimum(np.abs(x), self.delta)
        return capped * (np.abs(x) - capped / 2)

    def slope(self, x: Floats) -> Floats:
        return np.clip(x, -self.delta, self.delta)

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        quadratic_x = v / (1 + step)
        is_quadratic = np.abs(quadratic_x) <= self.delta
        x = np.where(is_quadratic, quadratic_x, v - step * self.slope(quadratic_x))
        return x, np.where(is_quadratic, 1 / (1 + step), 1.0)


@dataclass(frozen=True)
class Asymmetric(Loss):
    """A cost of `under` per unit below the base forecast, and `over` per unit above it."""

    under: float
    over: float

    def __post_init__(self) -> None:
        # One side may be free, but not both.
        _require_positive(self, "under", allow_zero=True)
        _require_positive(self, "over", allow_zero=self.under > 0)

    def value(self, x: Floats) -> Floats:
        return x * self.slope(x)

    def slope(self, x: Floats) -> Floats:
        return np.where(x < 0, -float(self.under), float(self.over))

    @property
    def rates(self) -> tuple[float, float]:
        return self.under, self.over


@dataclass(frozen=True)
class Steps(Loss):
    """⌈|x| / size⌉: the number of trucks of this size that the adjustment takes.

    It has no slope, and is solved as a mixed-integer programme.
    """

    size: float

    def __post_init__(self) -> None:
        _require_positive(self, "size")

    def value(self, x: Floats) -> Floats:
        return np.ceil(np.abs(x) / self.size - TRUCK_TOLERANCE)

    @property
    def convex(self) -> bool:
        return False


@dataclass(frozen=True)
class Smooth(Loss):
    """Your own smooth convex function of an array of adjustments, which must be least at zero.

    If you give no `derivative`, central differences stand in for it.
    """

    function: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats] | None = None

    def value(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.function(x), dtype=float)

    def slope(self, x: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            slope = self.derivative(x) if self.derivative else _central_difference(self.value, x)
        return np.where(np.isfinite(slope), slope, np.sign(x) * HUGE)

    def validate(self, reach: float) -> None:
        """Refuses a function that visibly is not convex, or not least at zero, between −reach and reach."""
        x = np.linspace(-reach, reach, CHECKED_POINTS)
        y = self.value(x)
        if y.shape != x.shape or np.isnan(y).any():
            raise InputError("a loss function must return one number for each adjustment in an array")

        finite = np.isfinite(y)
        x = x[finite]
        y = y[finite]
        roundoff = VALUE_ROUNDOFF * np.abs(y)
        bends_down = np.diff(y, 2) < -roundoff[1:-1] - PEAK_ROUNDOFF * np.abs(y).max()
        cheaper_than_zero = y < self.value(0 * x) - roundoff
        if bends_down.any() or cheaper_than_zero.any():
            raise InputError(f"the loss function must be convex and least at zero; within ±{reach:.3g} it is not")


def _require_positive(loss: Loss, field: str, allow_zero: bool = False) -> None:
    """Refuses a loss whose `field` is not a finite, positive number."""
    value = getattr(loss, field)
    is_finite_number = isinstance(value, Real) and math.isfinite(value)
    if not is_finite_number or value < 0 or (value == 0 and not allow_zero):
        expected = "a finite number, zero or more" if allow_zero else "a finite number above zero"
        raise InputError(f"{type(loss).__name__}: {field} must be {expected}, not {value!r}")


def _central_difference(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Estimates the derivative of a function that works entry by entry."""
    size_near_zero = 0.1 * np.abs(x).mean() or 1.0  # gives an entry at zero a step in the units of the others
    step = DIFFERENCE_STEP * (np.abs(x) + size_near_zero)
    return (function(x + step) - function(x - step)) / (2 * step)


L2 = Lp(2)
L1 = Lp(1)
L0 = Lp(0)

# The losses that a config, the command line or a caller can name.
LOSSES_BY_NAME: dict[str, Callable[..., Loss]] = {
    "lp": Lp,
    "huber": Huber,
    "asymmetric": Asymmetric,
    "steps": Steps,
}


def ensure_loss(loss: object) -> Loss:
    """Makes a `Loss` from a `Loss`, a function, text such as `huber:2.5`, or a mapping such as `{"huber": 2.5}`."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss) and not isinstance(loss, type):
        return Smooth(loss)

    name, arguments = _name_and_arguments(loss)
    loss_class = LOSSES_BY_NAME.get(str(name).lower())
    if loss_class is None:
        raise InputError(f"unknown loss {loss!r} (known: {_spellings()}){did_you_mean(name, LOSSES_BY_NAME)}")
    try:
        if isinstance(arguments, dict):
            return loss_class(**{field: float(value) for field, value in arguments.items()})
        return loss_class(*map(float, arguments))
    except InputError:  # the loss's own complaint is more precise, and is a ValueError too
        raise
    except (TypeError, ValueError):
        raise InputError(f"the loss {loss!r} has the wrong arguments; use {_spellings()}") from None


def _name_and_arguments(loss: object) -> tuple[object, list | dict]:
    """Splits text, or a mapping with one key, into a loss's name and its arguments, which are not yet checked."""
    if isinstance(loss, dict) and len(loss) == 1:
        name, arguments = next(iter(loss.items()))
        return name, arguments if isinstance(arguments, list | dict) else [arguments]
    if not isinstance(loss, str):
        raise InputError(f"{loss!r} is not a loss; use {_spellings()}")

    text = loss.strip()
    short_form = re.fullmatch(r"[lL](\d+(\.\d+)?)", text)  # such as l2 or L1.5
    if short_form:
        return "lp", [short_form[1]]
    name, *arguments = re.split(r"[\s:(),]+", text.rstrip(")"))
    return name, arguments


def _spellings() -> str:
    """Lists the ways to write a loss, for error messages: `l2, l1, l0, lp:P, huber:DELTA` and so on."""
    spellings = ["l2", "l1", "l0"]
    for name, loss_class in LOSSES_BY_NAME.items():
        placeholders = ",".join(signature(loss_class).parameters).upper()
        spellings.append(f"{name}:{placeholders}" if placeholders else name)
    return f"{', '.join(spellings[:-1])} or {spellings[-1]}"
