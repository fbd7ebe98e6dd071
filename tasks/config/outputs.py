"""Keeps what a command writes off what it reads."""

import re
from pathlib import Path

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.writing import require_other_than


def require_no_input(target: Path, config: Config, *others: Path) -> None:
    """Nor a new file that the next run would read."""
    network, patterns = config.network, [config.history.file, config.history.aggregates, config.regressors.file]
    names = [network.paths, network.matrix, network.edges, *config.holidays, *patterns]
    names += [one.database.partition("sqlite:///")[2] or None for one in config.queries.values()]
    keys = "bounds", "weights", "constraints"
    names += [getattr(options, key, None) for options in config.reconcilers.values() for key in keys]
    require_other_than(target, [*others, *(config.file(name) for name in names if isinstance(name, str))])
    for pattern in filter(None, patterns):
        parts = re.escape(str(config.file(pattern).resolve())).replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]*")
        if re.fullmatch(re.sub(r"\\\?|\\\[.*?\\\]", "[^/]", parts), str(target.resolve())):
            raise InputError(f"cannot write {target}: it matches the input {pattern}; choose another name")
