"""What a program may rely on: public names and their arguments, the command line's flags, and the config's keys."""

import argparse
import inspect

import flowrec
import flows
from flowrec.flows.cli import parser
from flowrec.tasks.config.fields import Section


def _arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        return []
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in found]


def library():
    """Each callable's arguments as name, kind and default; None for any other attribute."""
    found = {}
    public = {name: getattr(flowrec, name) for name in flowrec.__all__}
    for name, thing in (public | {f"flowrec.flows.{name}": getattr(flows, name) for name in flows.__all__}).items():
        found[name] = _arguments(thing)
        own = [
            kind for kind in getattr(thing, "__mro__", ()) if kind.__module__.startswith(("flowrec", "flows", "tasks"))
        ]
        for key in (key for kind in own for key in vars(kind) if not key.startswith("_")):
            member = getattr(thing, key)
            found[f"{name}.{key}"] = _arguments(member) if callable(member) else None
    return found


def commands():
    """Each command's flags and positional arguments, and whether they are required."""
    (choices,) = (one.choices for one in parser()._actions if isinstance(one, argparse._SubParsersAction))
    return {
        name: {flag: one.required for one in command._actions for flag in one.option_strings or [one.dest]}
        for name, command in choices.items()
    }


def config_keys():
    """Each section's keys, and whether they are required."""

    def sections(kind):
        return [kind, *(found for child in kind.__subclasses__() for found in sections(child))]

    return {
        kind.__name__: {key: field.is_required() for key, field in kind.model_fields.items()}
        for kind in sections(Section)
    }
