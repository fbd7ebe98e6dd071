"""What a command tells its user as it goes: messages, warnings and progress."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from flowrec.tasks.secrets import redact

LOGGER = logging.getLogger("flowrec")
LINE_INTERVAL_SECONDS = 15  # seconds between two lines of progress
MAX_STRANDED_PATHS = 10  # a warning lists this many, and the manifest lists all

Piece = TypeVar("Piece")
# An `Advance` counts one more piece of work as done.
Advance = Callable[[], None]
# A `Meter` shows progress while its context is open. It takes the pieces' plural name, and their number.
Meter = Callable[[str, int], AbstractContextManager[Advance]]


def say(text: str) -> None:
    """Logs a message, with its secrets hidden."""
    LOGGER.info("%s", redact(text))


def warn(text: str) -> None:
    """Logs a warning, with its secrets hidden."""
    LOGGER.warning("warning: %s", redact(text))


def counted(count: int, noun: str) -> str:
    """Returns a phrase such as "1 file" or "1,200 files"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def warn_of_stranded_flow(amounts: Mapping[str, Iterable[float]]) -> None:
    """Warns of stranded flow, if there is any. `amounts` has each path's stranded flow at each step."""
    if not amounts:
        return
    totals = {path: float(sum(steps)) for path, steps in amounts.items()}
    largest_first = sorted(totals, key=lambda path: -abs(totals[path]))
    grand_total = sum(totals[path] for path in largest_first)
    lines = [f"{grand_total:,.6g} of flow over the horizon is stranded, with no route or no room:"]
    lines += [f"  {path}  {totals[path]:,.6g}" for path in largest_first[:MAX_STRANDED_PATHS]]
    if len(totals) > MAX_STRANDED_PATHS:
        lines.append(f"  and {len(totals) - MAX_STRANDED_PATHS:,} more, in the version's manifest")
    warn("\n".join(lines))


@contextmanager
def _log_meter(what: str, total: int) -> Iterator[Advance]:
    """Shows progress as a line in the log now and then. Quick work logs nothing."""
    done = 0
    last_line_at = time.monotonic()

    def advance() -> None:
        nonlocal done, last_line_at
        done += 1
        if done < total and time.monotonic() - last_line_at > LINE_INTERVAL_SECONDS:
            say(f"  {done:,} of {total:,} {what}")
            last_line_at = time.monotonic()

    yield advance


# On a terminal, the command line sets a meter that draws bars.
METER: ContextVar[Meter] = ContextVar("meter", default=_log_meter)


def metered(pieces: Iterable[Piece], what: str, total: int) -> Iterator[Piece]:
    """Yields the pieces and shows the progress. Each counts as done once the next is asked for."""
    meter = METER.get()
    with meter(what, total) as advance:
        for piece in pieces:
            yield piece
            advance()
