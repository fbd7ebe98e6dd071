"""The options of each method of reconciling. docs/config.md explains them."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from flowrec.errors import did_you_mean, quote_some
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.tasks.config.fields import Label, NonNegative, Number, Section

ESTIMATOR_SPELLINGS = {"mint_shrink": "shrink", "wls": "wls_var", "variance": "wls_var", "structural": "wls_struct"}


class Reconciler(Section):
    """One entry of `reconcilers`. A method that has options has a subclass."""

    method: str


class FlowRecOptions(Reconciler):
    """The options of FlowRec's own method. Mappings are by series id."""

    loss: Any = "l2"  # `ensure_loss` checks it
    weights: Label | dict[Label, NonNegative] | None = None  # text names a scheme or a file
    lower: Literal["auto"] | Number | dict[Label, Number] | None = None
    upper: Number | dict[Label, Number] | None = None
    bounds: Label | None = None  # a file
    fixed: list[Label] = []
    solver: str = "auto"
    epsilon: Number = 0.0
    time_limit: Number = 60.0  # in seconds
    constraints: Label | None = None  # a file
    integer: bool = False

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        validate_options(ensure_loss(self.loss), self.weights, self.solver, self.epsilon, self.time_limit)
        return self


class MinTOptions(Reconciler):
    """The options of minimum trace reconciliation."""

    estimator: Literal["ols", "wls_struct", "wls_var", "shrink"] = "ols"
    nonnegative: bool = False

    @field_validator("estimator", mode="before")
    @classmethod
    def _other_spellings(cls, name: object) -> object:
        return ESTIMATOR_SPELLINGS.get(str(name), name)


class TopDownOptions(Reconciler):
    """How the total is split among the bottom series."""

    proportions: Literal["forecast_proportions", "average_proportions", "proportion_averages"] = "proportion_averages"


class MiddleOutOptions(TopDownOptions):
    """The level whose forecasts are summed upwards, and split downwards."""

    level: Label


class ErmOptions(Reconciler):
    """The options of reconciling by empirical risk minimisation."""

    estimator: Literal["closed", "reg", "reg_bu"] = "closed"
    penalty: NonNegative = 0.01


METHODS: dict[str, type[Reconciler]] = {
    "flowrec": FlowRecOptions,
    "mint": MinTOptions,
    "bu": Reconciler,
    "top_down": TopDownOptions,
    "middle_out": MiddleOutOptions,
    "erm": ErmOptions,
}


def by_method(raw: Any) -> Any:
    """Validates a mapping as the options of the method that it names. Anything else is left for pydantic to judge."""
    if not isinstance(raw, dict):
        return raw
    method = str(raw["method"])
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r} (known: {quote_some(METHODS, 9)}){did_you_mean(method, METHODS)}")
    return METHODS[method].model_validate(raw)


def needs_residuals(options: Reconciler) -> bool:
    """Tells whether a baseline learns from the residuals."""
    return isinstance(options, ErmOptions) or getattr(options, "estimator", "") in ("wls_var", "shrink")


def needs_past(options: Reconciler) -> bool:
    """Tells whether a baseline learns from the residuals or from the history."""
    return needs_residuals(options) or isinstance(options, TopDownOptions)
