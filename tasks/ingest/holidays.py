"""Reads the config's holidays: codes of the `holidays` package, and files of dates."""

import re
import warnings

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.ingest.formats.columns import TIME_NAMES
from flowrec.tasks.ingest.formats.table import read_table
from flowrec.tasks.ingest.formats.times import read_periods
from flowrec.tasks.ingest.reading import Reading

CODE = re.compile(r"([A-Za-z]{2,4})(?:[-_ ](.+))?")


def read_holidays(found: Reading, entry: str, years: range) -> list[Holiday]:
    code = CODE.fullmatch(entry)
    if code and "." not in entry and not found.config.file(entry).is_file():
        return _public(code[1].upper(), code[2], years)
    if "." not in entry and not found.config.file(entry).is_file():
        raise InputError(f"`holidays` has {entry!r}, which is neither a file nor a code such as US or DE-BY")
    table = read_table(found.source(entry), found.config.form(entry), ["ds", "date", "name"])
    days = read_periods(table, table.require(*TIME_NAMES, "day"), Calendar("D"), None)[0]
    column = table.find("name", "holiday", "event")
    names = [""] * len(table) if column is None else table.texts(column, required=False)
    table.note(f"{len(table):,} holidays")
    found.account(table)
    return [Holiday(day, name or entry, False) for day, name in sorted(set(zip(days.tolist(), names, strict=True)))]


def _public(country: str, region: str | None, years: range) -> list[Holiday]:
    import holidays

    kind = getattr(holidays, country, None)
    if not hasattr(kind, "subdivisions"):
        raise InputError(f"`holidays` has the unknown country {country!r}; use an ISO code such as US or DE-BY")
    assert kind
    regions = {name.upper(): name for name in (*kind.subdivisions, *kind.subdivisions_aliases)}
    if region and region.upper() not in regions:
        raise InputError(f"`holidays`: {country} has no region {region!r}; it has {some(kind.subdivisions, 20)}")
    # Names group a holiday's dates, so they must not follow this machine's language.
    language = "en_US" if "en_US" in kind.supported_languages else kind.default_language
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        days = kind(years=years, subdiv=region and regions[region.upper()], language=language)
    named = {(day, re.sub(r" \(.*\)", "", name)) for day in days for name in days.get_list(day)}
    return [
        Holiday(int(np.datetime64(day, "D").astype(int)), name, True) for day, name in sorted(named) if name != "Sunday"
    ]
