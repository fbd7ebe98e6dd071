"""The keys of the config's sections, with their types and defaults. docs/config.md explains each key."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from flowrec.options import group_columns
from flowrec.tasks.config.fields import Integer, Label, Names, NonNegative, Number, Positive, Section, Zone, as_list

RESERVED_COLUMNS = {"ds", "y"}  # the usual names of the history's times and values
WEB_ADDRESS = re.compile(r"https?://[^\s/]+(/\S*)?")  # a host, and perhaps a path
DELIMITER = r"^[\t -!#-~]$"  # a tab, or one printable ASCII character other than the quotation mark


def _are_distinct_and_free(columns: list[str]) -> bool:
    """Tells whether no column is named twice, and none by a reserved name."""
    return len(set(columns)) == len(columns) and RESERVED_COLUMNS.isdisjoint(columns)


class NetworkSection(Section):
    """Where the structure comes from: a file of `paths` or a `matrix`, or the history's `columns` or `groups`."""

    paths: Label | None = None
    columns: Annotated[list[Label], Field(min_length=2)] | None = None
    matrix: Label | None = None
    groups: Annotated[list[list[Label]], Field(min_length=1)] | None = None
    edges: Label | None = None

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        sources = [source for source in (self.paths, self.columns, self.matrix, self.groups) if source is not None]
        if len(sources) != 1:
            raise ValueError("give exactly one of `paths`, `columns`, `matrix` and `groups`")
        if self.edges and not (self.paths or self.columns):
            raise ValueError("`edges` goes with `paths` or `columns`; a hierarchy has none")
        if not _are_distinct_and_free(self.keys) or (self.groups and not self.keys):
            raise ValueError("name at least one column, each once, and none `ds` or `y`")
        return self

    @property
    def keys(self) -> list[str]:
        """The history's columns that together name a row's series. There are none if a file gives the structure."""
        return self.columns or group_columns(self.groups or [])


class HistorySection(Section):
    """Where the history is, which columns hold what, and how its gaps, overlaps and totals are treated."""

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
    totals: Annotated[list[Label | Literal[""]], BeforeValidator(as_list)] | None = None
    spellings: Literal["merge", "keep"] | None = None


class FileForm(Section):
    """Settles what a file cannot say about itself. These keys become the readers' `ReadOptions`."""

    encoding: Label | None = None
    delimiter: Annotated[str, Field(pattern=DELIMITER)] | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dayfirst", "monthfirst"] | None = None
    sheet: Label | None = None
    fiscal_offset: Annotated[Integer, Field(gt=-12, lt=12)] | None = None  # in months


class ReadSection(FileForm):
    """The form of all files. Under `files`, a name or a glob overrules it for some."""

    files: dict[Label, FileForm] = {}


class Regressors(Section):
    """Columns that explain the flows. The future of a `known` one is given too, but not that of a `past` one."""

    known: Names = []
    past: Names = []
    file: Label | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if not _are_distinct_and_free(self.names):
            raise ValueError("name each regressor once, as `known` or as `past`, and none `ds` or `y`")
        if self.file and not self.names:
            raise ValueError("name the file's columns under `known` or `past`")
        return self

    @property
    def names(self) -> list[str]:
        return [*self.known, *self.past]


class Backtest(Section):
    """How many earlier cutoffs are scored, and how many periods lie between them, by default the horizon."""

    windows: Annotated[Integer, Field(ge=0, le=1000)] = 5
    step: Positive | None = None


class Pin(Section):
    """The section `publish`. Whichever of the model and the reconciler it leaves open is chosen by the backtest."""

    model: Label | None = None
    reconciler: Label | None = None


class Selection(Section):
    """How the backtest's scores choose what is published. `weights` are by level."""

    metric: Literal["rmse", "mae", "mase"] = "rmse"
    weights: dict[Label, NonNegative] = {}
    caution: NonNegative = 1.0


class Services(Section):
    """Where the servers are. A server that is not named is replaced by a local one.

    `prefect` may also be the word `none`, which runs the same steps with no Prefect server at all.
    """

    prefect: str | None = None
    dask: str | None = None
    mlflow: str | None = None
    workers: Positive | None = None
    patience: Annotated[Number, Field(gt=0)] = 300.0  # seconds to wait while a cluster has no worker

    @property
    def uses_prefect(self) -> bool:
        """Whether runs are Prefect flows, on a named server or a local one."""
        return self.prefect is None or self.prefect.lower() != "none"

    @property
    def prefect_url(self) -> str | None:
        """The API of the Prefect server that is named, or None if the server is local or there is none."""
        return self.prefect if self.uses_prefect else None


class Schedule(Section):
    """When `flowrec serve` runs the forecast, the updates and the pruning."""

    cron: str = "0 2 * * *"
    timezone: Zone | None = None
    update_every: Annotated[Number, Field(ge=1)] = 300.0  # in seconds
    port: Annotated[Integer, Field(ge=0, le=65535)] = 4200  # of the local Prefect server
    prune: str | None = None  # a cron


class Stale(Section):
    """How many periods ago the history may end, by default the horizon, and whether an older one fails the run."""

    after: Annotated[Integer, Field(ge=0)] | None = None
    fail: bool = False


class Notify(Section):
    """Where problems are posted."""

    webhook: SecretStr | None = None

    @field_validator("webhook", mode="before")
    @classmethod
    def _a_web_address(cls, url: object) -> object:
        if not WEB_ADDRESS.fullmatch(str(url)):
            raise ValueError("must be a URL that starts with https:// or http://")
        return url


class Guard(Section):
    """Sets by what factor new periods or a forecast may differ from the usual, and whether more fails the run."""

    factor: Annotated[Number, Field(gt=1)] = 1.6
    hold: bool = False


class Updates(Section):
    """The section `update`: the reconciler that events use, and how far they may leave its optimum."""

    tolerance: NonNegative = 0.0
    reconciler: Label | None = None
