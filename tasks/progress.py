"""What a run tells its user as it goes."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from flowrec.tasks.secrets import redact

LOGGER = logging.getLogger("flowrec")
PATIENCE = 15  # seconds between two lines of progress

Item = TypeVar("Item")
Advance = Callable[[], None]
Meter = Callable[[str, int], AbstractContextManager[Advance]]  # from what is counted, and how many there are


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


@contextmanager
def _lines(what: str, total: int) -> Iterator[Advance]:
    done, said = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, said
        if (done := done + 1) < total and time.monotonic() - said > PATIENCE:
            say(f"  {done:,} of {total:,} {what}")
            said = time.monotonic()

    yield advance


METER: ContextVar[Meter] = ContextVar("meter", default=_lines)  # a terminal has bars instead


def metered(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    """Each counts as done once the next is asked for."""
    with METER.get()(what, total) as advance:
        for item in items:
            yield item
            advance()
