"""What it costs to move a series by x from its base forecast."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError, nearest


class Loss:
    """A cost per series that is least at x = 0. Subclasses say which solvers can take them."""

    def value(self, x: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, x: Floats) -> Floats:
        """The derivative; at a kink, any value between the two slopes."""
        raise NotImplementedError

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        """The x that minimises step · value(x) + (x − v)² / 2, and its derivative by v."""
        raise NotImplementedError

    @property
    def rates(self) -> tuple[float, float] | None:
        """For a loss that is linear on each side, the cost per unit below and above."""
        return None

    @property
    def convex(self) -> bool:
        return True


def _require(loss: Loss, name: str, zero: bool = False) -> None:
    value = getattr(loss, name)
    if not isinstance(value, Real) or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        kind = "a finite number, zero or more" if zero else "a finite number above zero"
        raise InputError(f"{type(loss).__name__}: {name} must be {kind}, not {value!r}")


@dataclass(frozen=True)
class Lp(Loss):
    """|x|ᵖ. `Lp(0)` counts the series that move; between 0 and 1 only a local optimum is found."""

    p: float

    def __post_init__(self) -> None:
        _require(self, "p", zero=True)

    def value(self, x: Floats) -> Floats:
        return (x != 0).astype(float) if self.p == 0 else np.abs(x) ** self.p

    def slope(self, x: Floats) -> Floats:
        return self.p * np.sign(x) * np.abs(x) ** (self.p - 1)

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        # Newton on log(x + step · p · xᵠ) = log|v| in u = log x: convex, so it descends onto the root.
        q, gain = self.p - 1, math.log(step * self.p)
        target = np.log(np.maximum(np.abs(v), 1e-300))
        u = np.minimum(target, (target - gain) / q)
        for _ in range(60):
            linear, power = np.exp(u - target), np.exp(gain + q * u - target)
            excess = np.log(linear + power)
            u -= excess * (linear + power) / (linear + q * power)
            if excess.max() < 1e-9:
                break
        return np.sign(v) * np.exp(u), 1 / (linear + q * power) * linear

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
        _require(self, "delta")

    def value(self, x: Floats) -> Floats:
        inner = np.minimum(np.abs(x), self.delta)
        return inner * (np.abs(x) - inner / 2)

    def slope(self, x: Floats) -> Floats:
        return np.clip(x, -self.delta, self.delta)

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        inner = v / (1 + step)
        quadratic = np.abs(inner) <= self.delta
        return np.where(quadratic, inner, v - step * self.slope(inner)), np.where(quadratic, 1 / (1 + step), 1.0)


@dataclass(frozen=True)
class Asymmetric(Loss):
    """A cost of `under` per unit below the base forecast, and `over` per unit above it."""

    under: float
    over: float

    def __post_init__(self) -> None:
        _require(self, "under", zero=True)
        _require(self, "over", zero=self.under > 0)

    def value(self, x: Floats) -> Floats:
        return x * self.slope(x)

    def slope(self, x: Floats) -> Floats:
        return np.where(x < 0, -float(self.under), float(self.over))

    @property
    def rates(self) -> tuple[float, float]:
        return self.under, self.over


@dataclass(frozen=True)
class Steps(Loss):
    """⌈|x| / size⌉: the number of trucks of this size that the adjustment takes."""

    size: float

    def __post_init__(self) -> None:
        _require(self, "size")

    def value(self, x: Floats) -> Floats:
        return np.ceil(np.abs(x) / self.size - 1e-7)

    @property
    def convex(self) -> bool:
        return False


@dataclass(frozen=True)
class Smooth(Loss):
    """Your own smooth convex function of an array of adjustments, least at zero.

    Without `derivative`, central differences stand in for it.
    """

    function: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats] | None = None

    def value(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.function(x), dtype=float)

    def slope(self, x: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            slope = self.derivative(x) if self.derivative else _differences(self.value, x)
        return np.where(np.isfinite(slope), slope, np.sign(x) * 1e300)

    def prox(self, v: Floats, step: float) -> tuple[Floats, Floats]:
        # Newton on x + step · slope(x) = v, kept inside a bracket that starts as [0, v].
        low, high, x = np.minimum(v, 0), np.maximum(v, 0), np.zeros_like(v)
        move = np.full_like(v, np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(100):
                excess = x + step * self.slope(x) - v
                rate = 1 + step * np.fmax(_differences(self.slope, x), 0)
                low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
                newton = x - excess / rate
                slow = np.abs(newton - x) > np.maximum(move / 2, 1e-9 * np.abs(v))
                following = np.where((newton >= low) & (newton <= high) & ~slow, newton, (low + high) / 2)
                move, x = np.abs(following - x), following
                if (move <= 1e-9 * np.abs(v)).all():
                    break
        return x, 1 / rate

    def validate(self, reach: float) -> None:
        """Refuses a function that visibly is not convex, or not least at zero, within ±reach."""
        x = np.linspace(-reach, reach, 201)
        y = self.value(x)
        if y.shape != x.shape or np.isnan(y).any():
            raise InputError("a loss function must return one number for each adjustment in an array")
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        slack = 1e-9 * np.abs(y)
        if (np.diff(y, 2) < -slack[1:-1] - 1e-12 * np.abs(y).max()).any() or (y < self.value(0 * x) - slack).any():
            raise InputError(f"the loss function must be convex and least at zero; within ±{reach:.3g} it is not")


def _differences(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    step = 1e-5 * (np.abs(x) + (0.1 * np.abs(x).mean() or 1.0))
    return (function(x + step) - function(x - step)) / (2 * step)


L2, L1, L0 = Lp(2), Lp(1), Lp(0)
NAMED: dict[str, Callable[..., Loss]] = {"lp": Lp, "huber": Huber, "asymmetric": Asymmetric, "steps": Steps}
FORMS = "l2, l1, l0, lp:P, huber:DELTA, asymmetric:UNDER,OVER or steps:SIZE"


def ensure_loss(loss: Any) -> Loss:
    """A loss from itself, a function, text such as `huber:2.5`, or a mapping such as `{"huber": 2.5}`."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss) and not isinstance(loss, type):
        return Smooth(loss)
    if isinstance(loss, dict) and len(loss) == 1:
        ((name, arguments),) = loss.items()
    elif not isinstance(loss, str):
        raise InputError(f"{loss!r} is not a loss; use {FORMS}")
    elif power := re.fullmatch(r"[lL](\d+(\.\d+)?)", loss.strip()):
        name, arguments = "lp", [power[1]]
    else:
        name, *arguments = re.split(r"[\s:(),]+", loss.strip().rstrip(")"))
    kind = NAMED.get(str(name).lower())
    if kind is None:
        raise InputError(f"unknown loss {loss!r} (known: {FORMS}){nearest(name, NAMED)}")
    try:
        if isinstance(arguments, dict):
            return kind(**{key: float(value) for key, value in arguments.items()})
        return kind(*map(float, arguments if isinstance(arguments, list) else [arguments]))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"the loss {loss!r} has the wrong arguments; use {FORMS}") from None
