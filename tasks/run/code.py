"""Identifies the code that a step runs, so that cache keys follow it without anyone raising a number.

The code of a module is its own source, the source of every FlowRec module that it imports, directly or through others,
and the versions of the libraries that those import. Imports are read from the source, so one inside a function counts
too, and no library has to be loaded to find its version.
"""

import ast
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE = "flowrec"
PACKAGE_FOLDER = Path(__file__).parents[2]
NOT_INSTALLED = "none"
# The libraries that are installed under another name than they are imported by.
DISTRIBUTIONS = {"yaml": "PyYAML", "dateutil": "python-dateutil"}
# Parsing only the import statements takes a hundredth of the time that parsing whole files would.
IMPORT_STATEMENT = re.compile(
    r"^[ \t]*(from [\w.]+ import (?:\([^)]*\)|[\w, ]+)|import [\w.]+(?: as \w+)?)[ \t]*(?:#.*)?$", re.MULTILINE
)


@cache
def code_digest(*modules: str) -> str:
    """Returns a digest that changes whenever the code of any of these modules does."""
    listing = repr(sorted(code_parts(*modules).items()))
    return hashlib.sha256(listing.encode()).hexdigest()[:32]


@cache
def code_parts(*modules: str) -> dict[str, str]:
    """Maps each module that these depend on to a digest of its source, and each library to its version."""
    parts: dict[str, str] = {}
    unvisited = list(modules)
    while unvisited:
        module = unvisited.pop()
        if module in parts:
            continue
        source = _source(module)
        parts[module] = hashlib.sha256(source.encode()).hexdigest()
        for imported in _imports(source):
            top_level = imported.partition(".")[0]
            if top_level == PACKAGE:
                unvisited.append(imported)
            elif top_level not in sys.stdlib_module_names:
                parts[top_level] = library_version(top_level)
    return parts


def differing_parts(theirs: dict[str, str], modules: Iterable[str]) -> list[str]:
    """Names the modules and libraries in which this process differs from another, given that one's `code_parts`."""
    ours = code_parts(*modules)
    return sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))


@cache
def library_version(library: str) -> str:
    """Returns a library's version without its build label, since a GPU worker's torch is another build of the same."""
    try:
        version = metadata.version(DISTRIBUTIONS.get(library, library))
    except metadata.PackageNotFoundError:
        return NOT_INSTALLED
    return version.partition("+")[0]


def _source(module: str) -> str:
    if module in _package_sources():
        return _package_sources()[module]
    # A model family may be defined outside the package.
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).read_text(encoding="utf-8") if file else ""


@cache
def _package_sources() -> dict[str, str]:
    """Reads all our modules at once, so that an upgrade under a running process cannot give old code a new key."""
    sources = {}
    for folder, _, files in os.walk(PACKAGE_FOLDER, followlinks=True):
        package = ".".join([PACKAGE, *Path(folder).relative_to(PACKAGE_FOLDER).parts])
        for file in files:
            if file.endswith(".py"):
                module = f"{package}.{file.removesuffix('.py')}".removesuffix(".__init__")
                sources[module] = Path(folder, file).read_text(encoding="utf-8")
    return sources


@cache
def _imports(source: str) -> list[str]:
    """Lists the modules that a source file imports."""
    statements = IMPORT_STATEMENT.findall(source)
    return [module for statement in statements for module in _imported_modules(statement)]


def _imported_modules(statement: str) -> Iterator[str]:
    """Yields the modules that one statement imports. In `from a import b`, `b` may be a module or a name in `a`."""
    node = ast.parse(statement).body[0]
    if isinstance(node, ast.Import):
        yield node.names[0].name
    elif isinstance(node, ast.ImportFrom) and node.module:
        for alias in node.names:
            submodule = f"{node.module}.{alias.name}"
            yield submodule if submodule in _package_sources() else node.module
