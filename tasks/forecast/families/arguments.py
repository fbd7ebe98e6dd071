"""Checks of a model's arguments that several families share."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from flowrec.errors import InputError, did_you_mean


def constructor_parameters(model_class: type) -> set[str]:
    parameters = inspect.signature(model_class.__init__).parameters.values()  # type: ignore[misc]
    names = {parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD}
    return names - {"self"}


def require_count(arguments: Mapping[str, Any], name: str) -> None:
    """Raises unless the argument is absent or an integer above zero."""
    count = arguments.get(name, 1)
    if type(count) is not int or count < 1:
        raise InputError(f"`{name}` must be a whole number above zero, not {count!r}")


def require_known(names: Iterable[str], known: set[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{kind} takes no argument {name!r} here{did_you_mean(name, known)}")
