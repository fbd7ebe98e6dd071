"""The words for months, weekdays and totals in the main European languages."""

import re
import unicodedata
from functools import cache

LOCALES = ("de", "de_AT", "fr", "es", "it", "pt", "nl", "sv", "da", "nb", "fi", "pl", "cs", "ro", "hu")
ENGLISH = "january february march april may june july august september october november december".split()  # noqa: SIM905
SPREADSHEETS = {"mrz": 3, "maerz": 3, "jaenner": 1, "set": 9}  # abbreviations that the locale data lacks
TOTAL = re.compile(
    r"(?<![a-z])((sub|grand|sous|zwischen|teil|end)?(total[esit]?|totaux|totaal|summe|summa|suma|somme|som|soma|ergebnis)"
    r"|gesamt[a-z]*|insgesamt|eindtotaal|razem|ogolem|celkem|yhteensa|ytd)(?![a-z])"
    r"|^\W*(all|alle|tous|tout|toutes|todos|todas|tutti|overall|sum)(?![a-z])|(?<![a-z])sum$|^[*σ∑]+$"
)
REST = re.compile(r"other|ander|sonstig|ubrig|autre|otr[oa]|altr[oi]|\brest\b|all[- ]?(in|purpose|season|day|weather)")
SUMMARY = re.compile(
    r"(grand |sub-?)?total|gesamt(summe|ergebnis)?|summe|average|avg|mean|mittelwert|durchschnitt|moyenne|promedio"
)


def folded(text: str) -> str:
    """In lower case, and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(str.maketrans("łøı", "loi")))
    return "".join(one for one in letters if not unicodedata.combining(one))


def says_total(label: str) -> bool:
    return bool(TOTAL.search(folded(label))) and not REST.search(folded(label))


def only_summary(label: str) -> bool:
    """The label is nothing but such a word, or one for a mean."""
    return len(label) < 20 and bool(SUMMARY.fullmatch(folded(label)))


@cache
def month_of(word: str) -> int | None:
    """From a folded name, or a start of one that only one month has."""
    if len(word) < 3:
        return None
    if english := [k + 1 for k, name in enumerate(ENGLISH) if name.startswith(word)]:
        return english[0]
    names = _names("month")
    found = names.get(word) or {k for name, months in names.items() if name.startswith(word) for k in months}
    return SPREADSHEETS.get(word) or (min(found) if len(found) == 1 else None)


def is_weekday(word: str) -> bool:
    return word in _names("day")


@cache
def _names(part: str) -> dict[str, set[int]]:
    from babel import dates

    found: dict[str, set[int]] = {}
    lookup = dates.get_month_names if part == "month" else dates.get_day_names
    for locale in LOCALES:
        for names in (lookup(w, c, locale) for w in ("wide", "abbreviated") for c in ("format", "stand-alone")):
            for number, name in names.items():
                found.setdefault(re.sub(r"-feira|\W", "", folded(name)), set()).add(number)
    return found
