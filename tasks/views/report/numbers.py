"""Formats numbers for people to read."""

import math

# Numbers of a size between these are written out in full, with separators.
MIN_WRITTEN_OUT = 1000
MAX_WRITTEN_OUT = 1e12


def format_number(value: float | None, unit: str = "") -> str:
    """Formats a number to about four digits, or as a dash if it is unknown. With a unit, it is a signed change."""
    if value is None or math.isnan(value):
        return "-"
    if unit:
        return f"{value:+.1f}{unit}"
    if MIN_WRITTEN_OUT <= abs(value) < MAX_WRITTEN_OUT:
        return f"{value:,.0f}"
    return f"{value:.4g}"
