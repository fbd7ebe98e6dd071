"""Numbers as people read them."""

import math


def figure(value: float | None, unit: str = "") -> str:
    """About four digits; a dash for what is not known."""
    if value is None or math.isnan(value):
        return "-"
    if unit:
        return f"{value:+.1f}{unit}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
