"""Sizes past which input is refused before memory is taken for it."""

from flowrec.errors import InputError

SERIES = 5_000_000  # in a structure
ROWS = 200_000_000  # in an input table
FILE_BYTES = 16 * 2**30  # of an input file
PERIODS = 500_000  # in a history
CELLS = 1_000_000_000  # in one array, such as series × periods
HORIZON = 10_000  # steps
PATH_NODES = 1_000  # on one path
ENUMERATED_PATHS = 100_000  # that are found by searching a graph
CONFIG_DEPTH = 12  # levels of nesting
CONFIG_BYTES = 2**20


def require_within(count: int, limit: int, what: str) -> None:
    """Raises an `InputError` that begins with `what` if the count is over the limit."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is over the limit of {limit:,}")
