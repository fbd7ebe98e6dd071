"""Plain tables, whose columns line up."""

import re
from collections.abc import Iterable, Sequence

from flowrec.tasks.views.report.numbers import format_number

Cell = str | float | None

MAX_ROWS = 12  # where a long list is cut short
CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would obey them, and names come from user files
UNLIMITED_WIDTH = 10**5  # so wide that no line is wrapped or cut


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]], text_columns: int) -> str:
    """Lays out a table. The first `text_columns` columns are aligned left, and the others right.

    A header whose names are all empty is left out.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, pad_edge=False, show_header=any(header))
    for position, name in enumerate(header):
        grid.add_column(Text(name), justify="left" if position < text_columns else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(_cell_text(cell)) for cell in row))  # rich would read markup in a plain string
    console = Console(width=UNLIMITED_WIDTH, force_jupyter=False)
    with console.capture() as captured:
        console.print(grid)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def signed(change: float) -> str:
    """Formats a change, with a plus sign if it is an increase."""
    return f"+{format_number(change)}" if change > 0 else format_number(change)


def _cell_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return CONTROL_CHARACTERS.sub(" ", cell)
    return format_number(cell)
