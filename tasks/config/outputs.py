"""Keeps a command from writing over what it reads."""

import re
from pathlib import Path

from flowrec.errors import InputError
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.schema import Config
from flowrec.writing import require_other_than


def require_no_input(target: Path, config: Config, *others: Path) -> None:
    """Refuses a target that is an input of the config, one of `others`, or a new file that the next run would read."""
    names = (config.history.file, config.history.aggregates, config.regressors.file)
    patterns = [name for name in names if name]  # only these may be globs
    inputs = [config.file(name) for name in (*patterns, *_single_inputs(config))]
    require_other_than(target, [*others, *inputs])
    for pattern in patterns:
        if _matches_glob(target.resolve(), config.file(pattern).resolve()):
            raise InputError(f"cannot write {target}: it matches the input {pattern}; choose another name")


def _single_inputs(config: Config) -> list[str]:
    """Lists the other values that may name a file. Some, such as the holiday code `US`, turn out to name none."""
    network = config.network
    names: list[object] = [network.paths, network.matrix, network.edges, *config.holidays]
    for query in config.queries.values():
        _, _, sqlite_file = query.database.partition("sqlite:///")
        if sqlite_file:
            names.append(sqlite_file)
    for options in config.reconcilers.values():
        if isinstance(options, FlowRecOptions):
            names += [options.bounds, options.weights, options.constraints]
    return [name for name in names if isinstance(name, str)]


def _matches_glob(path: Path, glob: Path) -> bool:
    """Matches a path that need not exist. To be safe, a set such as `[0-9]` is taken to match any character."""
    pattern = re.escape(str(glob))
    pattern = pattern.replace(r"\*\*/", "(.+/)?")  # `**/` is any number of folders
    pattern = pattern.replace(r"\*", "[^/]*")  # `*` stays within one name
    pattern = re.sub(r"\\\?|\\\[.*?\\\]", "[^/]", pattern)  # `?` and `[…]` are one character
    return re.fullmatch(pattern, str(path)) is not None
