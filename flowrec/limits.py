"""Sizes past which input is refused before memory is taken for it."""

from flowrec.errors import InputError

SERIES = 5_000_000
ROWS = 200_000_000
FILE_BYTES = 16 * 2**30
PERIODS = 500_000
CELLS = 1_000_000_000  # series × periods
HORIZON = 10_000
PATH_NODES = 1_000
ENUMERATED_PATHS = 100_000
CONFIG_DEPTH = 12
CONFIG_BYTES = 2**20


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is over the limit of {limit:,}")
