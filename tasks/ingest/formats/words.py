"""The words for months, weekdays and totals in the main European languages. The patterns apply to `folded` text."""

import re
import unicodedata
from functools import cache
from itertools import product
from typing import Literal

LOCALES = ("de", "de_AT", "fr", "es", "it", "pt", "nl", "sv", "da", "nb", "fi", "pl", "cs", "ro", "hu")
ENGLISH_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
SPREADSHEET_MONTHS = {"mrz": 3, "maerz": 3, "jaenner": 1, "set": 9}  # spellings that the locale data lacks
MIN_MONTH_LETTERS = 3

TOTAL = re.compile(
    r"""
    (?<![a-z])(                                  # a word of its own, anywhere: "north total", "zwischensumme"
        (sub|grand|sous|zwischen|teil|end)?
        (total[esit]?|totaux|totaal|summe|summa|suma|somme|som|soma|ergebnis)
        |gesamt[a-z]*|insgesamt|eindtotaal|razem|ogolem|celkem|yhteensa|ytd
    )(?![a-z])
    | ^\W*(all|alle|tous|tout|toutes|todos|todas|tutti|overall|sum)(?![a-z])  # the first word: "(all)", "all shops"
    | (?<![a-z])sum$                             # the last word: "north sum"
    | ^[*σ∑]+$                                   # nothing but stars or sigmas
    """,
    re.VERBOSE,
)
# These take a total's word back: "all other" is a remainder, and "all-purpose flour" is a product.
NO_TOTAL = re.compile(
    r"other|ander|sonstig|ubrig|autre|otr[oa]|altr[oi]|\brest\b|all[- ]?(in|purpose|season|day|weather)"
)
# A total or a mean, and no other word: "grand total", "gesamtergebnis", "avg".
SUMMARY = re.compile(
    r"(grand |sub-?)?total|gesamt(summe|ergebnis)?|summe|average|avg|mean|mittelwert|durchschnitt|moyenne|promedio"
)
SUMMARY_LENGTH_LIMIT = 20  # no such word is this long, so a longer label need not be folded


def folded(text: str) -> str:
    """Returns the text in lower case and without accents: "Février" gives "fevrier"."""
    if text.isascii():
        return text.lower()
    # Unicode does not split these three letters into a base and an accent.
    lower_case = text.casefold().translate(str.maketrans("łøı", "loi"))
    decomposed = unicodedata.normalize("NFKD", lower_case)
    return "".join(character for character in decomposed if not unicodedata.combining(character))


def says_total(label: str) -> bool:
    """Tells whether a label calls itself a total, as "North Total" does and "All other" does not."""
    text = folded(label)
    return bool(TOTAL.search(text)) and not NO_TOTAL.search(text)


def only_summary(label: str) -> bool:
    """Tells whether a label is nothing but a word for a total or a mean."""
    return len(label) < SUMMARY_LENGTH_LIMIT and bool(SUMMARY.fullmatch(folded(label)))


@cache
def month_of(word: str) -> int | None:
    """Returns the month, 1 to 12, that a folded name or the start of one stands for. English comes first.

    A start that several months share gives None, as "jui" does for the French "juin" and "juillet".
    """
    if len(word) < MIN_MONTH_LETTERS:
        return None
    for month, name in enumerate(ENGLISH_MONTHS, 1):
        if name.startswith(word):
            return month
    if word in SPREADSHEET_MONTHS:
        return SPREADSHEET_MONTHS[word]
    months_by_name = _numbers_by_name("month")
    candidates = months_by_name.get(word)
    if not candidates:
        candidates = {month for name, months in months_by_name.items() if name.startswith(word) for month in months}
    return min(candidates) if len(candidates) == 1 else None


def is_weekday(word: str) -> bool:
    """Tells whether a folded word names a day of the week in one of `LOCALES`, which leave out English."""
    return word in _numbers_by_name("day")


@cache
def _numbers_by_name(unit: Literal["month", "day"]) -> dict[str, set[int]]:
    """Maps each folded name of a month or weekday to the numbers that it has in any of the languages."""
    from babel import dates

    get_names = dates.get_month_names if unit == "month" else dates.get_day_names
    widths: tuple[Literal["wide", "abbreviated"], ...] = ("wide", "abbreviated")
    contexts: tuple[Literal["format", "stand-alone"], ...] = ("format", "stand-alone")
    numbers: dict[str, set[int]] = {}
    for locale, width, context in product(LOCALES, widths, contexts):
        for number, name in get_names(width, context, locale).items():
            bare_name = re.sub(r"-feira|\W", "", folded(name))  # "segunda-feira" is "segunda", and "janv." is "janv"
            numbers.setdefault(bare_name, set()).add(number)
    return numbers
