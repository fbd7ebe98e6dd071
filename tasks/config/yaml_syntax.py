"""The YAML that a config is written in: plain scalars, no key twice, and limits on its size."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import yaml

from flowrec import limits
from flowrec.errors import InputError

MAX_VALUES = 500_000  # once aliases are expanded

# The unquoted scalars that are not text.
SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",  # or nothing at all
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9]\d{0,17})",  # with no leading zero, and within 64 bits
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.(inf|Inf|INF))",  # 1.5, .5, 1e-3, .inf
    "merge": r"<<",
}


class Loader(yaml.SafeLoader):
    """Reads scalars much as YAML 1.2 does, so that `no`, `007` and `12:30` stay text and `1e-3` is a number."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # drops PyYAML's, which are those of YAML 1.1

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        """Refuses a key that is given twice, where PyYAML would silently keep the last."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for tag, pattern in SCALAR_PATTERNS.items():
    Loader.add_implicit_resolver(f"tag:yaml.org,2002:{tag}", re.compile(f"^({pattern})$"), None)


@dataclass
class NodeSize:
    """How large a node is once its aliases are expanded. A scalar has one value and no depth."""

    values: int = 1
    depth: int = 0  # levels of lists and mappings
    anchor: str | None = None


def require_small_document(text: str, name: str) -> None:
    """Refuses too many values or levels before anything is built, for a few nested aliases can stand for billions."""
    sizes_by_anchor: dict[str | None, NodeSize] = {}
    open_nodes = [NodeSize(values=0)]  # the document, and then the lists and mappings that have not ended yet
    for event in yaml.parse(text, Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append(NodeSize(depth=1, anchor=event.anchor))
            child = NodeSize(values=0)  # it has none so far
        elif isinstance(event, yaml.CollectionEndEvent):
            child = open_nodes.pop()
            sizes_by_anchor[child.anchor] = child
        elif isinstance(event, yaml.AliasEvent):
            if any(node.anchor == event.anchor for node in open_nodes):
                raise InputError(f"the alias *{event.anchor} contains itself")
            child = sizes_by_anchor.get(event.anchor, NodeSize())
        else:
            child = NodeSize()

        parent = open_nodes[-1]
        parent.values += child.values
        parent.depth = max(parent.depth, child.depth + 1)
        limits.require_within(len(open_nodes) - 1 + child.depth, limits.CONFIG_DEPTH, f"{name}: levels of nesting")
        limits.require_within(parent.values, MAX_VALUES, f"{name}: number of values")
