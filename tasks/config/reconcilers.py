"""The options of each method of reconciling."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from flowrec.errors import nearest, some
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.tasks.config.fields import Label, Number, Section, Weight


class Reconciler(Section):
    method: str


class FlowRecOptions(Reconciler):
    loss: Any = "l2"
    weights: Label | dict[Label, Weight] | None = None
    lower: Literal["auto"] | Number | dict[Label, Number] | None = None
    upper: Number | dict[Label, Number] | None = None
    bounds: Label | None = None
    fixed: list[Label] = []
    solver: str = "auto"
    epsilon: Number = 0.0
    time_limit: Number = 60.0
    constraints: Label | None = None
    integer: bool = False

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        validate_options(ensure_loss(self.loss), self.weights, self.solver, self.epsilon, self.time_limit)
        return self


class MinTOptions(Reconciler):
    estimator: Literal["ols", "wls_struct", "wls_var", "shrink"] = "ols"
    nonnegative: bool = False

    @field_validator("estimator", mode="before")
    @classmethod
    def _other_spellings(cls, name: Any) -> Any:
        spellings = {"mint_shrink": "shrink", "wls": "wls_var", "variance": "wls_var", "structural": "wls_struct"}
        return spellings.get(str(name), name)


class TopDownOptions(Reconciler):
    proportions: Literal["forecast_proportions", "average_proportions", "proportion_averages"] = "proportion_averages"


class MiddleOutOptions(TopDownOptions):
    level: Label


class ErmOptions(Reconciler):
    estimator: Literal["closed", "reg", "reg_bu"] = "closed"
    penalty: Weight = 0.01


METHODS: dict[str, type[Reconciler]] = {
    "flowrec": FlowRecOptions,
    "mint": MinTOptions,
    "bu": Reconciler,
    "top_down": TopDownOptions,
    "middle_out": MiddleOutOptions,
    "erm": ErmOptions,
}


def by_method(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    if (method := str(given["method"])) not in METHODS:
        raise ValueError(f"unknown method {method!r} (known: {some(METHODS, 9)}){nearest(method, METHODS)}")
    return METHODS[method].model_validate(given)
