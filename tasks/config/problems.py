"""Turns pydantic's errors into problems that name the config's key and row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

UNKNOWN_KEY = re.compile(r"unknown key '(?P<key>.*?)'")  # as `fields.Section` words it


@dataclass(frozen=True)
class Problem:
    row: int  # counted from 1
    text: str  # such as "in `update`: unknown key 'tolerence'; did you mean 'tolerance'?"


def find_problems(error: ValidationError, root: yaml.Node) -> list[Problem]:
    """Lists the problems of the config whose YAML tree starts at `root`.

    Each value is reported once, although pydantic reports it for each type that it could have had.
    """
    problems_by_subject: dict[tuple[str, ...], list[Problem]] = {}
    for details in error.errors():
        node, keys = _follow(root, details["loc"])
        message = _message(details, node)
        place = f"in `{'.'.join(keys)}`: " if keys else ""
        problems = [Problem(_row(node, cause), place + cause) for cause in message.split("\n")]
        # A missing key has no node of its own, so those of one section are told apart by their messages.
        subject = (*keys, message if details["type"] == "missing" else "")
        problems_by_subject.setdefault(subject, problems)
    return [problem for problems in problems_by_subject.values() for problem in problems]


def _follow(root: yaml.Node, location: Sequence[str | int]) -> tuple[yaml.Node, list[str]]:
    """Returns the deepest node on pydantic's path, and the keys that lead to it.

    Parts of the path that the file lacks are skipped. They name a missing key, or a member of a union of types.
    """
    node = root
    keys = []
    for part in location:
        child = _child(node, part)
        if child:
            node = child
            keys.append(str(part))
    return node, keys


def _child(node: yaml.Node, part: str | int) -> yaml.Node | None:
    if isinstance(node, yaml.MappingNode):
        return next((value for key, value in node.value if key.value == str(part)), None)
    if isinstance(node, yaml.SequenceNode) and isinstance(part, int) and part < len(node.value):
        return node.value[part]
    return None


def _message(details: ErrorDetails, node: yaml.Node) -> str:
    """Keeps our validators' messages, and rewords pydantic's: "must be a valid integer, not 'many'"."""
    if details["type"] == "missing":
        return f"`{details['loc'][-1]}` is required"
    message = details["msg"].removeprefix("Value error, ")
    is_ours = details["type"] == "value_error"
    if not is_ours and isinstance(node, yaml.ScalarNode):
        return f"{message.replace('Input should', 'must')}, not {node.value!r}"
    return message


def _row(node: yaml.Node, cause: str) -> int:
    """Returns the row in which the node starts, or for an unknown key that key's own row."""
    unknown = UNKNOWN_KEY.match(cause)
    if unknown and isinstance(node, yaml.MappingNode):
        node = next((key for key, _ in node.value if key.value == unknown["key"]), node)
    return node.start_mark.line + 1
