"""Queries that stand in for files, and the places to which a forecast is delivered.

A query may stand wherever a file's name may. Before the config is validated, each is replaced by a name such as "the
query of history". The rest of the pipeline then treats that name as a file's, and so do its messages.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from pydantic import ValidationError, model_validator

from flowrec.tasks.config.fields import Label, Section, as_list
from flowrec.tasks.secrets import redact

DELIVERY_SUFFIXES = (".csv", ".parquet", ".pq", ".xlsx")
FILE_KEYS = ("file", "aggregates", "paths", "matrix", "edges", "bounds", "constraints", "weights")
PATH_OR_GLOB_CHARACTER = re.compile(r"[/\\\x00*?\[]")  # a query's name must also serve as a plain file name

RawConfig = dict[str, Any]  # as YAML gives it, before validation


class Query(Section):
    """An SQL query, and the URL of the database to run it on."""

    database: Label
    query: str


class Target(Section):
    """One entry of `deliver`: a file or a database's table, and optionally a coarser frequency to write there."""

    database: Label | None = None
    table: Label | None = None
    file: Label | None = None
    freq: Label | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        is_table = self.database and self.table and not self.file
        is_file = self.file and not self.database and not self.table
        if not is_table and not is_file:
            raise ValueError("give `database` and `table`, or else `file`")
        if self.file and not self.file.lower().endswith(DELIVERY_SUFFIXES):
            raise ValueError("`file` must end in .csv, .parquet or .xlsx")
        return self

    def __str__(self) -> str:
        return self.file or f"the table {self.table!r} of {redact(str(self.database))}"


class FileSlot(NamedTuple):
    """A place in a raw config that may name a file. Its value is `container[position]`."""

    key: str  # what messages call it, such as "network.paths"
    container: Any  # a section, or the list of holidays
    position: str | int


def extract_queries(raw: RawConfig) -> tuple[RawConfig, dict[str, Query]]:
    """Returns a copy of the config with a name in the place of each query, and the queries by those names."""
    raw = copy.deepcopy(raw)
    _move_queries_into_slots(raw)
    queries = {}
    history_database = None  # it serves each later query that names no database
    for key, container, position in _file_slots(raw):
        value = container[position]
        if not _is_query(key, value):
            continue
        query = _validate_query({"database": history_database} | value, key)
        name = "the query of " + PATH_OR_GLOB_CHARACTER.sub("_", key)
        container[position] = name
        queries[name] = query
        if key == "history":
            history_database = query.database
    return raw, queries


def _move_queries_into_slots(raw: RawConfig) -> None:
    """Rewrites `history: {query: …}` as `history: {file: {query: …}}`, and a lone query of holidays as a list."""
    for key in ("history", "regressors"):
        section = raw.get(key)
        if not isinstance(section, dict):
            continue
        query_keys = [name for name in Query.model_fields if name in section]
        if query_keys:
            if section.get("file"):
                raise ValueError(f"give `{key}` a `file` or a `query`, not both")
            section["file"] = {name: section.pop(name) for name in query_keys}
    if isinstance(raw.get("holidays"), dict):
        raw["holidays"] = [raw["holidays"]]


def _file_slots(raw: RawConfig) -> Iterator[FileSlot]:
    """Yields each place that is filled and may name a file, starting with the history's."""
    sections = [(key, raw.get(key)) for key in ("history", "network", "regressors")]
    for entry in as_list(raw.get("reconcilers")):
        if isinstance(entry, dict):
            sections += [(f"reconcilers.{name}", options) for name, options in entry.items()]
    for section_key, section in sections:
        if not isinstance(section, dict):
            continue
        for file_key in FILE_KEYS:
            if file_key in section:
                yield FileSlot(section_key if file_key == "file" else f"{section_key}.{file_key}", section, file_key)

    holidays = raw.get("holidays")
    if isinstance(holidays, list):
        for position in range(len(holidays)):
            yield FileSlot(f"holidays {position + 1}" if position else "holidays", holidays, position)


def _is_query(key: str, value: object) -> bool:
    if not isinstance(value, dict):
        return False
    if key.endswith("weights"):  # a mapping there may also give weights by series
        return isinstance(value.get("query"), str)
    return True


def _validate_query(raw_query: dict[str, object], key: str) -> Query:
    try:
        return Query.model_validate(raw_query)
    except ValidationError as error:
        causes = []
        for problem in error.errors():
            if problem["loc"]:
                causes.append(f"`{problem['loc'][0]}` is required, as text")
            else:  # an unknown key
                causes.append(str(problem["ctx"]["error"]))
        raise ValueError(f"in `{key}`: {'; '.join(causes)}") from None
