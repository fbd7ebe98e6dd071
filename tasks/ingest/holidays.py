"""Reads the config's holidays. Each entry is a code of the `holidays` package, such as `DE-BY`, or a file of dates."""

import re
import warnings

import numpy as np

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.ingest.formats.columns import TIME_NAMES
from flowrec.tasks.ingest.formats.table import read_table
from flowrec.tasks.ingest.formats.times import read_periods
from flowrec.tasks.ingest.reading import Reading

CODE = re.compile(r"(?P<country>[A-Za-z]{2,4})(?:[-_ ](?P<region>.+))?")
REMARK = re.compile(r" \(.*\)")  # as in "Christmas Day (observed)"


def read_holidays(reading: Reading, entry: str, years: range) -> list[Holiday]:
    """Reads one entry of the config's `holidays`. A code gives the holidays of these years, and a file all its rows."""
    if "." in entry or reading.config.file(entry).is_file():
        return _holidays_in_file(reading, entry)
    code = CODE.fullmatch(entry)
    if not code:
        raise InputError(f"`holidays` has {entry!r}, which is neither a file nor a code such as US or DE-BY")
    return _public_holidays(code["country"].upper(), code["region"], years)


def _holidays_in_file(reading: Reading, file: str) -> list[Holiday]:
    """Reads rows such as `2024-03-08,Spring fair`. A date that has no name is named after the file."""
    table = read_table(reading.register_source(file), reading.config.read_options(file), ["ds", "date", "name"])
    days, _ = read_periods(table, table.require(*TIME_NAMES, "day"), Calendar("D"), None)
    name_column = table.find("name", "holiday", "event")
    names = [""] * len(table) if name_column is None else table.texts(name_column, required=False)
    table.note(f"{len(table):,} holidays")
    reading.record_table(table)
    named_days = set(zip(days.tolist(), names, strict=True))
    return [Holiday(day, name or file, public=False) for day, name in sorted(named_days)]


def _public_holidays(country: str, region: str | None, years: range) -> list[Holiday]:
    """Asks the `holidays` package. The Sundays that it lists for some countries are left out."""
    import holidays

    country_class = getattr(holidays, country, None)
    if country_class is None or not hasattr(country_class, "subdivisions"):
        raise InputError(f"`holidays` has the unknown country {country!r}; use an ISO code such as US or DE-BY")
    subdivision = None
    if region:
        spellings = {name.upper(): name for name in (*country_class.subdivisions, *country_class.subdivisions_aliases)}
        subdivision = spellings.get(region.upper())
        if subdivision is None:
            choices = quote_some(country_class.subdivisions, 20)
            raise InputError(f"`holidays`: {country} has no region {region!r}; it has {choices}")

    # A holiday's dates are grouped by its name, so the names must not follow this machine's language.
    language = "en_US" if "en_US" in country_class.supported_languages else country_class.default_language
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = country_class(years=years, subdiv=subdivision, language=language)
    named_dates = {(date, REMARK.sub("", name)) for date in dates for name in dates.get_list(date)}
    return [
        Holiday(int(np.datetime64(date, "D").astype(int)), name, public=True)
        for date, name in sorted(named_dates)
        if name != "Sunday"
    ]
