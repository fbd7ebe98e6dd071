"""What a run tells its user as it goes."""

import logging
from collections.abc import Iterable, Mapping

from tasks.secrets import redact

LOGGER = logging.getLogger("flowrec")


def say(text: str) -> None:
    LOGGER.info("%s", redact(text))


def warn(text: str) -> None:
    LOGGER.warning("warning: %s", redact(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def stranded(amounts: Mapping[str, Iterable[float]], most: int = 10) -> None:
    totals = sorted(((float(sum(steps)), path) for path, steps in amounts.items()), key=lambda pair: -abs(pair[0]))
    lines = [f"  {path}  {total:,.6g}" for total, path in totals[:most]]
    lines += [f"  and {len(totals) - most:,} more, in the version's manifest"] * (len(totals) > most)
    if totals:
        whole = sum(total for total, _ in totals)
        warn("\n".join([f"{whole:,.6g} of flow over the horizon is stranded, with no route or no room:", *lines]))
