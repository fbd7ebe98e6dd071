"""Base models by name. A config supplies plain values only; classes come from the two libraries' own lists."""

import inspect
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from flowrec.errors import InputError, nearest
from tasks.config.schema import Config
from tasks.store.files import digest

ALIASES = {"SES": "SimpleExponentialSmoothingOptimized"}
RECIPE = 1  # raise it when a change here or in the fitting alters forecasts, so that caches miss


@dataclass(frozen=True)
class Spec:
    name: str
    kind: str
    arguments: dict[str, Any]
    family: str  # the module in `tasks` that fits it
    season: int
    horizon: int
    seed: int

    @property
    def neural(self) -> bool:
        return self.family == "neural"

    @property
    def key(self) -> str:
        """All that its forecasts depend on, besides the history. The entry's name is no part of it."""
        libraries = {name: version(name) for name in import_module(f"tasks.{self.family}").LIBRARIES}
        settings = [self.kind, self.arguments, self.season, self.horizon, self.seed if self.neural else None]
        return f"{self.kind}-{digest(RECIPE, libraries, settings)[:12]}"


def spec(config: Config, name: str) -> Spec:
    from tasks import neural, statistical

    arguments = dict(config.models[name])
    kind = str(arguments.pop("class", name))
    kind, family = ALIASES.get(kind, kind), "statistical"
    if kind not in statistical.classes():
        known = [*statistical.classes(), *ALIASES]
        if not find_spec("neuralforecast"):
            raise InputError(
                f"`models.{name}`: {kind!r} is not a statistical model{nearest(kind, known)} "
                "(neural models need `pip install 'flowrec[neural]'`)"
            )
        if kind not in neural.classes():
            hint = nearest(kind, [*known, *neural.classes()])
            raise InputError(f"`models.{name}`: unknown model {kind!r}{hint} (give a variant its model under `class`)")
        family = "neural"
    return Spec(name, kind, arguments, family, config.season, config.horizon, config.seed)


def validate(model: Spec) -> None:
    try:
        import_module(f"tasks.{model.family}").validate(model)
    except Exception as error:  # constructors refuse with every class there is
        raise InputError(f"`models.{model.name}`: {' '.join(str(error).split())}") from None


def parameters(kind: type) -> set[str]:
    found = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
    return {one.name for one in found if one.kind is not one.VAR_KEYWORD} - {"self"}


def require_known(arguments: Any, known: set[str], kind: str) -> None:
    for key in arguments:
        if key not in known:
            raise InputError(f"{kind} takes no argument {key!r} here{nearest(key, known)}")
