"""Gives the report's charts their common look, and turns them into SVG whose labels stay text."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE = "#1f5fa8"
ORANGE = "#e08214"
GREY = "#777777"
RED = "#c62828"
PALETTE = [BLUE, ORANGE, "#2e8b57", "#8e5ea2", "#8c564b", "#17a2b8"]
WIDTH_INCHES = 11
STYLE: Any = {  # matplotlib's own type for this lists every key
    "svg.fonttype": "none",
    "svg.hashsalt": "flowrec",
    "text.parse_math": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


@contextmanager
def styled_figure(height_inches: float) -> Iterator["Figure"]:
    """Gives an empty figure. The style holds only inside, so call `to_svg` there too."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the browser has the glyphs that matplotlib's font lacks
        yield Figure(figsize=(WIDTH_INCHES, height_inches))


def to_svg(figure: "Figure") -> str:
    """Returns the figure as an element for an HTML page, without the header, metadata and namespaces of a file."""
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    document = file.getvalue()
    element = document[document.index("<svg") :]
    return re.sub(r' xmlns(:xlink)?="[^"]*"', "", element)


def shorten(name: str, max_length: int) -> str:
    """Makes a label of a name: control characters become spaces, and a long name loses its middle."""
    name = re.sub(r"[\x00-\x1f]", " ", name)
    if len(name) <= max_length:
        return name
    head_length = max_length // 2 - 1
    tail_length = max_length - head_length - 1
    return f"{name[:head_length]}…{name[-tail_length:]}"
