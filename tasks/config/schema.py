"""The config's keys, and how they bear on each other. docs/config.md explains them."""

from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from flowrec import limits
from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.frequencies import Coarser, named
from flowrec.tasks.config import defaults
from flowrec.tasks.config.databases import Query, Target, without_queries
from flowrec.tasks.config.fields import Label, Names, Number, Positive, Section, Whole, Zone, listed
from flowrec.tasks.config.reconcilers import FlowRecOptions, Reconciler, by_method
from flowrec.tasks.config.sections import (
    Backtest,
    Guard,
    HistorySection,
    NetworkSection,
    Notify,
    Pin,
    ReadSection,
    Regressors,
    Schedule,
    Selection,
    Services,
    Stale,
    Updates,
)
from flowrec.tasks.ingest.formats.columns import Columns
from flowrec.tasks.ingest.formats.text import ReadOptions


class Config(Section):
    name: Label = "flowrec"
    network: NetworkSection
    history: HistorySection
    read: ReadSection = ReadSection()
    freq: Label
    timezone: Zone | None = None
    season: Annotated[Positive, Field(le=limits.PERIODS)] = 1
    horizon: Annotated[Positive, Field(le=limits.HORIZON)]
    models: Annotated[dict[Label, dict[str, Any]], Field(min_length=1)] = {}
    combinations: list[Literal["blend", "mean", "median"]] = ["mean"]
    reconcilers: Annotated[
        dict[Label, Annotated[Reconciler, BeforeValidator(by_method)]], Field(min_length=1, validate_default=True)
    ] = defaults.RECONCILERS  # type: ignore[assignment]
    backtest: Backtest = Backtest()
    publish: Pin = Pin()
    selection: Selection = Selection()
    levels: list[Annotated[Number, Field(gt=0, lt=100)]] = []
    samples: Annotated[Whole, Field(ge=20, le=10_000)] = 100
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 1
    store: Label = "store"
    services: Services = Services()
    schedule: Schedule = Schedule()
    stale: Stale = Stale()
    update: Updates = Updates()
    keep: Positive = 30
    holidays: Names = []
    regressors: Regressors = Regressors()
    guard: Guard = Guard()
    notify: Notify = Notify()
    temporal: Names = []
    shortcuts: bool = True
    deliver: Annotated[list[Target], BeforeValidator(listed)] = []

    _folder: Path = Path()
    _queries: dict[str, Query] = {}
    _held: dict[str, Path] = {}  # where a table lies that is no file of the user's

    @field_validator("models", "reconcilers", mode="before")
    @classmethod
    def _entries(cls, given: Any, info: Any) -> Any:
        """A list of names is a mapping without options; a reconciler's method defaults to its name."""
        given = [given] if isinstance(given, str) else given
        if isinstance(given, list):
            pairs = [pair for one in given for pair in (one if isinstance(one, dict) else {str(one): None}).items()]
            if len(given := dict(pairs)) < len(pairs):
                raise ValueError("a name is given twice")
        if not isinstance(given, dict):
            return given
        given = {name: {} if options is None else options for name, options in given.items()}
        if info.field_name == "models":
            return given
        return {name: {"method": name, **one} if isinstance(one, dict) else one for name, one in given.items()}

    @field_validator("publish", mode="before")
    @classmethod
    def _best(cls, given: Any) -> Any:
        if isinstance(given, str) and given != "best":
            raise ValueError("must be `best`, or a mapping such as {model: AutoETS, reconciler: flowrec}")
        return {} if given == "best" else given

    @field_validator("freq")
    @classmethod
    def _known_freq(cls, freq: str) -> str:
        Calendar(freq).labels([0])
        return freq

    def model_post_init(self, _: Any) -> None:
        """The default set depends on other keys."""
        if self.default_models:
            vars(self)["models"] = defaults.models(self.freq, self.season, self.publish.model)
            if "combinations" not in self.model_fields_set:
                vars(self)["combinations"] = defaults.combinations(self.publish.model)
        if "reconcilers" not in self.model_fields_set:
            for name in {self.publish.reconciler, self.update.reconciler} & defaults.ON_REQUEST.keys():
                vars(self)["reconcilers"] = self.reconcilers | {name: by_method(defaults.ON_REQUEST[str(name)])}

    @property
    def enough_periods(self) -> int:
        """How long a series must keep up a behaviour before it is believed."""
        return max(2 * self.season, 7)

    @property
    def default_models(self) -> bool:
        return "models" not in self.model_fields_set

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if "base" in self.reconcilers or set(self.combinations) & set(self.models):
            raise ValueError("`base` cannot name a reconciler, nor a combination a model; choose another name")
        for key, name, known in (
            ("publish.model", self.publish.model, [*self.models, *self.combined]),
            ("publish.reconciler", self.publish.reconciler, list(self.reconcilers)),
            ("update.reconciler", self.update.reconciler, self.ours),
        ):
            if name is not None and name not in known:
                raise ValueError(f"`{key}` is {name!r}, but must be one of {some(known, 12)}{nearest(name, known)}")
        if self.holidays and Calendar(self.freq).unit == "step":
            raise ValueError("`holidays` need dates, and `freq` counts steps")
        history = self.history
        if both := set(self.regressors.names) & {*self.network.keys, *self.columns.times, history.id, history.value}:
            raise ValueError(f"{some(both)} cannot be a regressor, since it holds the history's ids, times or values")
        if self.selection.weights and not any(self.selection.weights.values()):
            raise ValueError("`selection.weights` are all zero")
        return self

    @model_validator(mode="after")
    def _frequencies_agree(self) -> Self:
        try:
            coarser = self.coarser(Calendar(self.freq, self.timezone))
        except InputError as error:
            raise ValueError(f"`temporal`: {error}") from None
        if any(named(coarser, one.name) is not one for one in coarser):
            raise ValueError("`temporal` names a frequency twice")
        if coarser and (self.publish.reconciler or self.bounds_owner) not in self.ours:
            raise ValueError("`temporal` needs a reconciler of the method `flowrec`, and cannot publish a baseline")
        for freq in (one.freq for one in self.deliver if one.freq and one.freq != self.freq):
            if not named(coarser, freq):
                raise ValueError(f"`deliver` asks for the frequency {freq!r}, which `temporal` does not list")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _queries_as_names(cls, given: Any, validate: Any) -> Any:
        given, queries = without_queries(given)
        config = validate(given)
        config._queries = queries or config._queries  # noqa: SLF001
        return config

    @property
    def queries(self) -> dict[str, Query]:
        """By the name that stands where a file's would."""
        return self._queries

    def holding(self, tables: dict[str, Path]) -> Self:
        """A copy that finds these names at these places."""
        twin = self.model_copy()
        twin._held = self._held | tables  # noqa: SLF001
        return twin

    def coarser(self, calendar: Calendar, first: int = 0) -> list[Coarser]:
        """Given the history's calendar and first period."""
        return [Coarser.of(name, calendar, first) for name in self.temporal]

    @property
    def combined(self) -> list[str]:
        """The combinations that differ from a single model and from each other."""
        return [name for name in dict.fromkeys(self.combinations) if len(self.models) > 1]

    @property
    def ours(self) -> list[str]:
        """The reconcilers whose method is FlowRec."""
        return [name for name, options in self.reconcilers.items() if isinstance(options, FlowRecOptions)]

    @property
    def bounds_owner(self) -> str | None:
        """The reconciler whose bounds selection holds every candidate to."""
        return self.update.reconciler or next(iter(self.ours), None)

    def located(self, folder: Path) -> Self:
        """Its file names are then relative to this folder."""
        self._folder = folder
        return self

    def file(self, name: str) -> Path:
        return self._held.get(name) or self._folder / Path(name).expanduser()

    def form(self, name: str = "") -> ReadOptions:
        """How to read the file of this name."""
        options = self.read.model_dump(exclude={"files"})
        for pattern, own in self.read.files.items():
            if fnmatch(Path(name).name, Path(pattern).name):
                options |= own.model_dump(exclude_none=True)
        return ReadOptions(**options)

    @property
    def columns(self) -> Columns:
        history = self.history
        return Columns(history.time, history.id, history.value, self.network.keys, history.roll_up)

    def record(self) -> dict[str, Any]:
        """As JSON, defaults included. Pass it through `redact` before it is stored or shown."""
        queries = {"queries": {name: one.model_dump() for name, one in self.queries.items()}} if self.queries else {}
        return self.model_dump(mode="json", serialize_as_any=True) | queries
