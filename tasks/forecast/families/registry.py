"""Finds a base model's family by the model's name. A config supplies plain values only, and can never name code."""

from flowrec.errors import InputError, did_you_mean
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.families.family import Family, ModelSpec
from flowrec.tasks.forecast.families.neural import Neural
from flowrec.tasks.forecast.families.pooled.family import Pooled
from flowrec.tasks.forecast.families.seasonal import Seasonal
from flowrec.tasks.forecast.families.statistical import Statistical

# The families are asked in this order, so those whose libraries are slow to import come last.
FAMILIES: dict[str, Family] = {
    "pooled": Pooled(),
    "seasonal": Seasonal(),
    "statistical": Statistical(),
    "neural": Neural(),
}
ALIASES = {"SES": "SimpleExponentialSmoothingOptimized"}


def spec(config: Config, name: str) -> ModelSpec:
    """Reads the config's entry for one model, and finds its family."""
    arguments = dict(config.models[name])
    kind = str(arguments.pop("class", name))
    kind = ALIASES.get(kind, kind)
    family_name = _family_name(name, kind)
    adjust = arguments.pop("adjust", FAMILIES[family_name].adjusts)
    if not isinstance(adjust, bool):
        raise InputError(f"`models.{name}`: `adjust` must be true or false, not {adjust!r}")
    return ModelSpec(name, kind, arguments, family_name, config.season, config.horizon, config.seed, adjust)


def _family_name(entry: str, kind: str) -> str:
    for family_name, family in FAMILIES.items():
        if kind in family.kinds():
            return family_name
    all_kinds = [known for family in FAMILIES.values() for known in family.kinds()]
    hint = did_you_mean(kind, [*ALIASES, *all_kinds])
    not_installed = [family.install_hint for family in FAMILIES.values() if not family.kinds()]
    advice = "; ".join(not_installed) or "give a variant its model under `class`"
    raise InputError(f"`models.{entry}`: unknown model {kind!r}{hint} ({advice})")


def family_of(model: ModelSpec) -> Family:
    return FAMILIES[model.family]


def validate(model: ModelSpec) -> None:
    try:
        family_of(model).validate(model)
    except Exception as error:  # The libraries' constructors refuse with errors of every class.
        text = " ".join(str(error).split())
        raise InputError(f"`models.{model.name}`: {text}") from None
