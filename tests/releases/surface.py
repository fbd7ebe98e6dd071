"""What a program may rely on: public names and arguments, flags, config keys and the page's routes."""

import argparse
import inspect
from typing import NamedTuple

from starlette.testclient import TestClient

import flowrec
import flows
from tests.projects import Project
from tests.releases.internals import Section, Viewer, application, parser

OUR_PACKAGES = ("flowrec", "flows", "tasks")

# Each of the page's routes, with every parameter that it takes, for the pinned project `routes`.
EDGE_AT_STEP = {"source": "C", "target": "D", "step": "1"}
PAGE_REQUESTS = [
    ("/api/summary", {}),
    ("/api/attention", {"level": "path"}),
    ("/api/search", {"q": "edge"}),
    ("/api/series", {"id": "path:side"}),
    ("/api/series", {"id": "path:side", "freq": "W"}),
    ("/api/network", {"node": "C"}),
    ("/api/preview", EDGE_AT_STEP),
    ("/api/event", EDGE_AT_STEP),
]


class Argument(NamedTuple):
    name: str
    kind: str  # as `inspect` names it, such as KEYWORD_ONLY
    default: str | None  # its repr, or None if the argument is required


def _arguments(function) -> list[Argument]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        return []
    arguments = []
    for parameter in parameters:
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        arguments.append(Argument(parameter.name, parameter.kind.name, default))
    return arguments


def _public_members(definition) -> list[str]:
    """Lists the public attributes that a class has from our own code. A function has none."""
    our_classes = [base for base in getattr(definition, "__mro__", ()) if base.__module__.startswith(OUR_PACKAGES)]
    return [name for base in our_classes for name in vars(base) if not name.startswith("_")]


def library() -> dict[str, list[Argument] | None]:
    """Returns the arguments of each public function, class and method, and None for any other public attribute."""
    definitions = {name: getattr(flowrec, name) for name in flowrec.__all__}
    definitions |= {f"flows.{name}": getattr(flows, name) for name in flows.__all__}
    signatures = {}
    for name, definition in definitions.items():
        signatures[name] = _arguments(definition)
        for member_name in _public_members(definition):
            member = getattr(definition, member_name)
            signatures[f"{name}.{member_name}"] = _arguments(member) if callable(member) else None
    return signatures


def commands() -> dict[str, dict[str, bool]]:
    """Returns each command's flags and positional arguments, and whether they are required."""
    (subcommands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {name: _flags(command) for name, command in subcommands.choices.items()}


def _flags(command: argparse.ArgumentParser) -> dict[str, bool]:
    return {flag: action.required for action in command._actions for flag in action.option_strings or [action.dest]}


def config_keys() -> dict[str, dict[str, bool]]:
    """Returns each section's keys, and whether they are required."""
    return {
        section.__name__: {key: field.is_required() for key, field in section.model_fields.items()}
        for section in _with_descendants(Section)
    }


def _with_descendants(base: type) -> list[type]:
    classes = [base]
    for child in base.__subclasses__():
        classes += _with_descendants(child)
    return classes


def page_client(project: Project) -> TestClient:
    """Returns a client that calls the project's page within this process."""
    return TestClient(application(Viewer(project.config)), "http://127.0.0.1:8040")


def page_routes(project: Project) -> list[dict]:
    """Returns each request to the page, with the top-level keys of its answer."""
    client = page_client(project)
    routes = []
    for path, parameters in PAGE_REQUESTS:
        answer = client.get(path, params=parameters).raise_for_status().json()
        routes.append({"path": path, "parameters": parameters, "keys": sorted(answer)})
    return routes
