"""The keys of the config's sections, with their types and defaults."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from flowrec.options import group_columns
from flowrec.tasks.config.fields import Label, Names, Number, Positive, Section, Weight, Whole, Zone, listed


class NetworkSection(Section):
    paths: Label | None = None
    columns: Annotated[list[Label], Field(min_length=2)] | None = None
    matrix: Label | None = None
    groups: Annotated[list[list[Label]], Field(min_length=1)] | None = None
    edges: Label | None = None

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if sum(part is not None for part in (self.paths, self.columns, self.matrix, self.groups)) != 1:
            raise ValueError("give exactly one of `paths`, `columns`, `matrix` and `groups`")
        if self.edges and not (self.paths or self.columns):
            raise ValueError("`edges` goes with `paths` or `columns`; a hierarchy has none")
        if len(set(self.keys)) < len(self.keys) or {"ds", "y"} & set(self.keys) or (self.groups and not self.keys):
            raise ValueError("name at least one column, each once, and none `ds` or `y`")
        return self

    @property
    def keys(self) -> list[str]:
        """The history's columns that name a series, if its rows name their own."""
        return self.columns or group_columns(self.groups or [])


class HistorySection(Section):
    file: Label
    time: Label | Annotated[list[Label], Field(min_length=1, max_length=5)] | None = None
    id: Label | None = None
    value: Label | None = None
    aggregates: Label | None = None
    absent: Literal["zero", "zero_after_start", "missing"] | None = None
    empty: Literal["missing", "zero"] = "missing"
    ended_after: Positive | None = None
    unknown: Literal["error", "ignore"] = "error"
    roll_up: bool = False
    replace: bool = False
    max_gap: Positive | None = None
    overlap: Literal["replace", "sum"] | None = None
    totals: Annotated[list[Label | Literal[""]], BeforeValidator(listed)] | None = None
    spellings: Literal["merge", "keep"] | None = None


class FileForm(Section):
    encoding: Label | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dayfirst", "monthfirst"] | None = None
    sheet: Label | None = None
    fiscal_offset: Annotated[Whole, Field(gt=-12, lt=12)] | None = None


class ReadSection(FileForm):
    files: dict[Label, FileForm] = {}


class Regressors(Section):
    known: Names = []
    past: Names = []
    file: Label | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.names)) < len(self.names) or {"ds", "y"} & set(self.names):
            raise ValueError("name each regressor once, as `known` or as `past`, and none `ds` or `y`")
        if self.file and not self.names:
            raise ValueError("name the file's columns under `known` or `past`")
        return self

    @property
    def names(self) -> list[str]:
        return [*self.known, *self.past]


class Backtest(Section):
    windows: Annotated[Whole, Field(ge=0, le=1000)] = 5
    step: Positive | None = None


class Pin(Section):
    model: Label | None = None
    reconciler: Label | None = None


class Selection(Section):
    metric: Literal["rmse", "mae", "mase"] = "rmse"
    weights: dict[Label, Weight] = {}
    caution: Weight = 1.0


class Services(Section):
    """Where the servers are. A server that is not named is replaced by a local one.

    `prefect` may also be the word `none`, which runs the same steps with no Prefect server at all.
    """

    prefect: str | None = None
    dask: str | None = None
    mlflow: str | None = None
    workers: Positive | None = None
    patience: Annotated[Number, Field(gt=0)] = 300.0

    @property
    def uses_prefect(self) -> bool:
        """Whether runs are Prefect flows, on a named server or a local one."""
        return self.prefect is None or self.prefect.lower() != "none"

    @property
    def prefect_url(self) -> str | None:
        """The API of the Prefect server that is named, or None if the server is local or there is none."""
        return self.prefect if self.uses_prefect else None


class Schedule(Section):
    cron: str = "0 2 * * *"
    timezone: Zone | None = None
    update_every: Annotated[Number, Field(ge=1)] = 300.0
    port: Annotated[Whole, Field(ge=0, le=65535)] = 4200
    prune: str | None = None


class Stale(Section):
    after: Annotated[Whole, Field(ge=0)] | None = None
    fail: bool = False


class Notify(Section):
    webhook: SecretStr | None = None

    @field_validator("webhook", mode="before")
    @classmethod
    def _a_web_address(cls, url: Any) -> Any:
        if not re.fullmatch(r"https?://[^\s/]+(/\S*)?", str(url)):
            raise ValueError("must be a URL that starts with https:// or http://")
        return url


class Guard(Section):
    factor: Annotated[Number, Field(gt=1)] = 1.6
    hold: bool = False


class Updates(Section):
    tolerance: Weight = 0.0
    reconciler: Label | None = None
