"""A YAML file to a `Config`, with every problem named by its key and line."""

import json
import os
import re
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from flowrec import limits
from flowrec.errors import InputError
from flowrec.tasks import secrets
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.archives import read_bytes
from flowrec.tasks.ingest.formats.text import to_utf8

ENVIRONMENT = {"prefect": "PREFECT_API_URL", "dask": "DASK_SCHEDULER_ADDRESS", "mlflow": "MLFLOW_TRACKING_URI"}
MOST_VALUES = 500_000


class Loader(yaml.SafeLoader):
    """YAML 1.2's scalars, so that `no`, `007` and `12:30` stay text and `1e-3` is a number."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for tag, pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9]\d{0,17})",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.(inf|Inf|INF))",
    "merge": r"<<",
}.items():
    Loader.add_implicit_resolver(f"tag:yaml.org,2002:{tag}", re.compile(f"^({pattern})$"), None)


def load_config(path: str | Path) -> Config:
    path = Path(path).absolute()
    text = to_utf8(read_bytes(path, limits.CONFIG_BYTES), path.name, None, "save the config as UTF-8")[0].decode()
    secrets.remember(text, *(os.environ.get(name, "") for name in (*ENVIRONMENT.values(), "FLOWREC_STORE")))
    secrets.remember_whole(
        *re.findall(r"https?://[^\s\"',}]+", text.partition("notify")[2])[:1], os.environ.get("FLOWREC_WEBHOOK", "")
    )
    try:
        _validate_size(text, path.name)
        root, given = yaml.compose(text, Loader), yaml.load(text, Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", row {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).removeprefix(f"{path.name}: ")
        raise InputError(secrets.redact(f"{path.name}{where}: {problem}")) from None
    if not isinstance(given, dict):
        raise InputError(f"{path.name} must hold keys and values; `flowrec init DIR` writes an example")
    if isinstance(services := given.get("services") or {}, dict):
        given["services"] = {key: os.environ.get(name) or None for key, name in ENVIRONMENT.items()} | services
    if os.environ.get("FLOWREC_WEBHOOK"):
        given.setdefault("notify", {"webhook": os.environ["FLOWREC_WEBHOOK"]})
    if os.environ.get("FLOWREC_STORE"):
        given.setdefault("store", os.environ["FLOWREC_STORE"])
    try:
        config = Config.model_validate(given)
    except ValidationError as error:
        raise InputError(secrets.redact("\n".join(_problems(error, root, path.name)))) from None
    return config.located(path.parent)


def config_of(keys: dict[str, Any], folder: Path) -> Config:
    """From Python's values, and nothing from the environment."""
    secrets.remember(str(keys))
    try:
        return Config.model_validate(keys).located(folder)
    except ValidationError as error:
        root = yaml.compose(json.dumps(keys, default=str), Loader)
        problems = (re.sub(r"^, row \d+: ", "", line) for line in _problems(error, root, ""))
        raise InputError(secrets.redact("\n".join(problems))) from None


def _validate_size(text: str, name: str) -> None:
    """Counts nesting and values, aliases included, before anything is built."""
    anchored: dict[str, tuple[int, int]] = {}
    open_nodes: list[list[Any]] = [[None, 0, 0]]  # anchor, values, depth below
    for event in yaml.parse(text, Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, 1, 1])
            size, depth = 0, 0
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = open_nodes.pop()
            anchored[anchor] = size, depth
        elif isinstance(event, yaml.AliasEvent):
            if any(node[0] == event.anchor for node in open_nodes):
                raise InputError(f"the alias *{event.anchor} contains itself")
            size, depth = anchored.get(str(event.anchor), (1, 0))
        else:
            size, depth = 1, 0
        open_nodes[-1][1:] = open_nodes[-1][1] + size, max(open_nodes[-1][2], depth + 1)
        limits.require_within(len(open_nodes) - 1 + depth, limits.CONFIG_DEPTH, f"{name}: levels of nesting")
        limits.require_within(open_nodes[-1][1], MOST_VALUES, f"{name}: number of values")


def _problems(error: ValidationError, root: Any, name: str) -> list[str]:
    found: dict[tuple[str, ...], list[str]] = {}
    for problem in error.errors():
        node, keys = root, list[str]()
        for part in problem["loc"]:  # the rest of a location names the members of a union
            if child := _child(node, part):
                node, keys = child, [*keys, str(part)]
        missing = problem["type"] == "missing"
        message = f"`{problem['loc'][-1]}` is required" if missing else problem["msg"].removeprefix("Value error, ")
        if problem["type"] not in ("missing", "value_error") and isinstance(node, yaml.ScalarNode):
            message = f"{message.replace('Input should', 'must')}, not {node.value!r}"
        lines = []
        for cause in message.split("\n"):
            unknown = re.match(r"unknown key '(.*?)'", cause)
            row = (_child(node, unknown[1], key=True) or node if unknown else node).start_mark.line + 1
            lines.append(f"{name}, row {row}: " + (f"in `{'.'.join(keys)}`: " if keys else "") + cause)
        found.setdefault((*keys, message if missing else ""), lines)
    return [line for lines in found.values() for line in lines]


def _child(node: Any, part: object, key: bool = False) -> Any:
    if isinstance(node, yaml.MappingNode):
        return next((pair[not key] for pair in node.value if pair[0].value == str(part)), None)
    if isinstance(node, yaml.SequenceNode) and isinstance(part, int) and part < len(node.value):
        return node.value[part]
    return None
