"""Base models by name. A config supplies plain values only; classes come from the families' own lists."""

from functools import cache
from importlib import metadata

from flowrec.errors import InputError, nearest
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.families.family import Dependence, Family, Spec
from flowrec.tasks.forecast.families.neural import Neural
from flowrec.tasks.forecast.families.pooled.family import Pooled
from flowrec.tasks.forecast.families.seasonal import Seasonal
from flowrec.tasks.forecast.families.statistical import Statistical
from flowrec.tasks.store.files import digest

# Asked in this order, so those that are slow to import come last.
FAMILIES: dict[str, Family] = {
    "pooled": Pooled(),
    "seasonal": Seasonal(),
    "statistical": Statistical(),
    "neural": Neural(),
}
ALIASES = {"SES": "SimpleExponentialSmoothingOptimized"}

version = cache(metadata.version)


def spec(config: Config, name: str) -> Spec:
    arguments = dict(config.models[name])
    kind = str(arguments.pop("class", name))
    kind = ALIASES.get(kind, kind)
    for label, family in FAMILIES.items():
        if kind in family.kinds():
            if not isinstance(adjust := arguments.pop("adjust", family.adjusts), bool):
                raise InputError(f"`models.{name}`: `adjust` must be true or false, not {adjust!r}")
            return Spec(name, kind, arguments, label, config.season, config.horizon, config.seed, adjust)
    hint = nearest(kind, [*ALIASES, *(known for family in FAMILIES.values() for known in family.kinds())])
    advice = [family.missing for family in FAMILIES.values() if not family.kinds()]
    advice = advice or ["give a variant its model under `class`"]
    raise InputError(f"`models.{name}`: unknown model {kind!r}{hint} ({'; '.join(advice)})")


def family_of(model: Spec) -> Family:
    return FAMILIES[model.family]


def dependence_of(model: Spec) -> Dependence:
    return family_of(model).dependence(model)


def model_key(model: Spec) -> str:
    """A digest of all that its forecasts depend on, besides the data. The entry's name is no part of it."""
    depends = dependence_of(model)
    libraries = {name: version(name) for name in depends.libraries}
    settings = [model.kind, model.arguments, model.season, model.horizon, model.seed if depends.seed else None]
    settings += ["adjust"] * model.adjust + [model.residuals] * (model.residuals != Spec.residuals)
    return f"{model.kind}-{digest(depends.recipe, libraries, settings)[:12]}"


def validate(model: Spec) -> None:
    try:
        family_of(model).validate(model)
    except Exception as error:  # constructors refuse with every class there is
        raise InputError(f"`models.{model.name}`: {' '.join(str(error).split())}") from None
