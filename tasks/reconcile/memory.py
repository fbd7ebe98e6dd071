"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

CGROUP = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")


class _ControlGroup(NamedTuple):
    limit: Path
    usage: Path
    statistics: Path


def free_memory() -> int:
    """Returns the free bytes. psutil knows those of the machine, and a container may have fewer."""
    free = int(psutil.virtual_memory().available)
    for group in _control_groups():
        with suppress(OSError, ValueError):  # The group does not exist, or has no limit.
            statistics = dict(line.split() for line in group.statistics.read_text().splitlines())
            reclaimable = int(statistics.get("total_inactive_file", statistics.get("inactive_file", 0)))
            free = min(free, int(group.limit.read_text()) - int(group.usage.read_text()) + reclaimable)
    return free


def _control_groups() -> Iterator[_ControlGroup]:
    """Yields this process's groups and all above them, where versions 2 and 1 of the interface would have them."""
    lines = OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else []
    own_groups = [Path(line.split(":", 2)[2]) for line in lines]
    groups = {Path("/"), *own_groups, *(parent for group in own_groups for parent in group.parents)}
    for group in groups:
        folder = CGROUP / group.relative_to("/")
        yield _ControlGroup(folder / "memory.max", folder / "memory.current", folder / "memory.stat")
        folder = CGROUP / "memory" / group.relative_to("/")
        yield _ControlGroup(folder / "memory.limit_in_bytes", folder / "memory.usage_in_bytes", folder / "memory.stat")
