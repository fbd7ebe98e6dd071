"""The exceptions: one branch for the user's input, one for our own faults."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class FlowRecError(Exception):
    """A failure whose message is meant for the user."""

    passing = False  # whether trying again may help


class InputError(FlowRecError, ValueError):
    """The input is wrong. Trying again without changing it cannot help."""


class InfeasibleError(InputError):
    """No coherent forecast meets the limits. `series` and `constraints` hold the ids and names in the conflict."""

    def __init__(self, message: str, series: Sequence[str] = (), constraints: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.series, self.constraints = list(series), list(constraints)


class SolverError(FlowRecError):
    """A valid problem that could not be solved."""


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    names = list(names)
    shown = ", ".join(repr(str(name)[:120]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def nearest(name: object, known: Iterable[str]) -> str:
    """A suggestion to append to an error about an unknown name; empty if nothing is close."""
    by_lower = {option.lower(): option for option in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""
