"""Queries that stand in for files, and the places that a forecast is delivered to."""

import copy
import re
from collections.abc import Iterator
from typing import Any, Self

from pydantic import ValidationError, model_validator

from flowrec.tasks.config.fields import Label, Section
from flowrec.tasks.secrets import redact

SUFFIXES = (".csv", ".parquet", ".pq", ".xlsx")


class Query(Section):
    database: Label
    query: str


class Target(Section):
    database: Label | None = None
    table: Label | None = None
    file: Label | None = None
    freq: Label | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if bool(self.database) != bool(self.table) or bool(self.file) == bool(self.table):
            raise ValueError("give `database` and `table`, or else `file`")
        if self.file and not self.file.lower().endswith(SUFFIXES):
            raise ValueError("`file` must end in .csv, .parquet or .xlsx")
        return self

    def __str__(self) -> str:
        return self.file or f"the table {self.table!r} of {redact(str(self.database))}"


def query_name(key: str) -> str:
    """What stands in the config, and in messages, where a file's name would."""
    return "the query of " + re.sub(r"[/\\\x00*?\[]", "_", key)


def without_queries(given: Any) -> tuple[Any, dict[str, Query]]:
    """The config with a name in the place of each query, and the queries by that name."""
    if not isinstance(given, dict):
        return given, {}
    given, found = copy.deepcopy(given), dict[str, Query]()
    for key in ("history", "regressors"):
        section = given.get(key)
        if isinstance(section, dict) and (
            own := {one: section.pop(one) for one in Query.model_fields if one in section}
        ):
            if section.get("file"):
                raise ValueError(f"give `{key}` a `file` or a `query`, not both")
            section["file"] = own
    if isinstance(given.get("holidays"), dict):
        given["holidays"] = [given["holidays"]]
    usual = None  # the history's database serves a query that names none
    for key, holder, place in _places(given):
        if isinstance(value := holder[place], dict) and (
            not key.endswith("weights") or isinstance(value.get("query"), str)
        ):
            try:
                query = Query.model_validate({"database": usual} | value)
            except ValidationError as error:
                causes = (
                    f"`{one['loc'][0]}` is required, as text" if one["loc"] else str(one["ctx"]["error"])
                    for one in error.errors()
                )
                raise ValueError(f"in `{key}`: {'; '.join(causes)}") from None
            holder[place] = name = query_name(key)
            found[name], usual = query, query.database if key == "history" else usual
    return given, found


def _places(given: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Wherever a file may be named: the key, what holds the name, and its place there."""
    sections = [(key, given.get(key)) for key in ("history", "network", "regressors")]
    entries = given.get("reconcilers")
    for entry in entries if isinstance(entries, list) else [entries]:
        sections += [(f"reconcilers.{name}", one) for name, one in entry.items()] if isinstance(entry, dict) else []
    for key, section in sections:
        for place in ("file", "aggregates", "paths", "matrix", "edges", "bounds", "constraints", "weights"):
            if isinstance(section, dict) and place in section:
                yield key if place == "file" else f"{key}.{place}", section, place
    if isinstance(holidays := given.get("holidays"), list):
        yield from ((f"holidays {k + 1}" if k else "holidays", holidays, k) for k in range(len(holidays)))
