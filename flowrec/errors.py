"""The exceptions, with one branch for the user's input and one for our own faults, and phrases for their messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

MAX_NAME_LENGTH = 120  # a longer name is cut short in a message
# `did_you_mean` compares a name with every candidate, so callers give it at most this many of a structure's ids.
MAX_SUGGESTION_CANDIDATES = 20_000


class FlowRecError(Exception):
    """A failure whose message is meant for the user."""

    passing = False  # whether the fault is transient, so that trying again may help


class InputError(FlowRecError, ValueError):
    """The input is wrong. Trying again without changing it cannot help."""


class InfeasibleError(InputError):
    """No coherent forecast meets the limits. `series` and `constraints` hold the ids and names in the conflict."""

    def __init__(self, message: str, series: Sequence[str] = (), constraints: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.series = list(series)
        self.constraints = list(constraints)


class SolverError(FlowRecError):
    """A valid problem that could not be solved."""


def quote_some(names: Iterable[object], most: int = 5) -> str:
    """Quotes the first few names, and says how many more there are.

    >>> quote_some(["a", "b", "c"], 2)
    "'a', 'b' and 1 more"
    """
    names = list(names)
    shown = ", ".join(repr(str(name)[:MAX_NAME_LENGTH]) for name in names[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most:,} more"


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """Returns a suggestion to append to an error about an unknown name, or "" if no known name is close.

    >>> did_you_mean("shrnk", ["variance", "shrink"])
    "; did you mean 'shrink'?"
    """
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if not matches:
        return ""
    return f"; did you mean {by_lower_case[matches[0]]!r}?"
