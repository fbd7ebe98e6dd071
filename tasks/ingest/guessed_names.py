"""Guesses from a column's name alone what it holds: an amount to forecast, a label, or a regressor."""

import re
from enum import IntEnum

from flowrec.tasks.ingest.formats.words import folded

# Each pattern must match one whole word of a folded name. "UnitsSold" has the words "units" and "sold".
QUANTITY = re.compile(
    r"quantit\w*|qty|units?|\w*menge|anzahl|pieces|stue?ck|cantidad|demand|volume|count|cnt|sold"
    r"|parcels?|passengers?|trips|rides"
)
SALES = re.compile(r"sales|absatz|amount|orders|revenue|umsatz|ventas|ventes")
SIDE_FIGURE = re.compile(r"return\w*|retour\w*|stock|inventory|bestand|cost|margin|weight|target|budget|forecast")
LABEL = re.compile(
    r"id|no|nr|code|key|number|zip|sku|store|shop|item|product|brand|dept|department|artikel|filiale|depot|hub|branch"
)
DRIVER = re.compile(
    r"\w*(price|preis|prix|holiday)|promo\w*|deal|discount|feat|open|campaign|aktion|temp|temperature|weather"
)
CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
WORD = re.compile(r"[^\W_]+")  # letters and digits


class ValueRank(IntEnum):
    """How likely a column of numbers is to hold what flows. The lowest rank is the likeliest."""

    NAMED_AS_VALUE = 0
    QUANTITY = 1
    SALES = 2
    UNKNOWN = 3
    SIDE_FIGURE = 4
    LABEL_OR_DRIVER = 5


def value_rank(name: str) -> ValueRank:
    """Ranks a name. A word against it outweighs one for it, so that "units returned" is a side figure."""
    if is_label_name(name) or is_driver_name(name):
        return ValueRank.LABEL_OR_DRIVER
    if _has_word(name, SIDE_FIGURE):
        return ValueRank.SIDE_FIGURE
    if folded(name) in ("y", "value"):
        return ValueRank.NAMED_AS_VALUE
    if _has_word(name, QUANTITY):
        return ValueRank.QUANTITY
    if _has_word(name, SALES):
        return ValueRank.SALES
    return ValueRank.UNKNOWN


def is_label_name(name: str) -> bool:
    """Goes by the last word, so that "sales store" is a label and "store sales" is not."""
    words = _words(name)
    return bool(words and LABEL.fullmatch(words[-1]))


def is_driver_name(name: str) -> bool:
    """Tells whether a name suggests something that drives the flow, such as a price or a promotion."""
    return _has_word(name, DRIVER)


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, _words(name)))


def _words(name: str) -> list[str]:
    return WORD.findall(folded(CAMEL_CASE_BOUNDARY.sub(" ", name)))
