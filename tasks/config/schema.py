"""The config's keys, and how they bear on each other. docs/config.md explains them."""

from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from flowrec import limits
from flowrec.calendar import Calendar
from flowrec.errors import InputError, did_you_mean, quote_some
from flowrec.frequencies import CoarserFrequency, find_frequency
from flowrec.tasks.config import defaults
from flowrec.tasks.config.databases import Query, Target, extract_queries
from flowrec.tasks.config.fields import Integer, Label, Names, Number, Positive, Section, Zone, as_list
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

MIN_EVIDENCE_PERIODS = 7  # see `Config.enough_periods`


def _options_by_name(raw: object) -> object:
    """Turns a name, or a list of names and mappings, into one mapping of names to options.

    `[AutoETS, {DLinear: {max_steps: 200}}]` gives `{AutoETS: {}, DLinear: {max_steps: 200}}`. What has another form
    is left for pydantic to refuse.
    """
    if isinstance(raw, str):
        raw = [raw]
    if isinstance(raw, list):
        pairs: list[tuple[object, object]] = []
        for entry in raw:
            pairs += entry.items() if isinstance(entry, dict) else [(str(entry), None)]
        raw = dict(pairs)
        if len(raw) < len(pairs):
            raise ValueError("a name is given twice")
    if not isinstance(raw, dict):
        return raw
    return {name: {} if options is None else options for name, options in raw.items()}


def _require_among(key: str, name: str | None, known: list[str]) -> None:
    if name is not None and name not in known:
        raise ValueError(f"`{key}` is {name!r}, but must be one of {quote_some(known, 12)}{did_you_mean(name, known)}")


class Config(Section):
    """A validated config. It also knows the folder that its file names are relative to, and its queries."""

    name: Label = "flowrec"
    network: NetworkSection
    history: HistorySection
    read: ReadSection = ReadSection()
    freq: Label
    timezone: Zone | None = None
    season: Annotated[Positive, Field(le=limits.PERIODS)] = 1
    horizon: Annotated[Positive, Field(le=limits.HORIZON)]
    models: Annotated[dict[Label, dict[str, Any]], Field(min_length=1)] = {}  # see `model_post_init`
    combinations: list[Literal["blend", "mean", "median"]] = ["mean"]
    reconcilers: Annotated[
        dict[Label, Annotated[Reconciler, BeforeValidator(by_method)]], Field(min_length=1, validate_default=True)
    ] = defaults.RECONCILERS  # type: ignore[assignment]
    backtest: Backtest = Backtest()
    publish: Pin = Pin()
    selection: Selection = Selection()
    levels: list[Annotated[Number, Field(gt=0, lt=100)]] = []
    samples: Annotated[Integer, Field(ge=20, le=10_000)] = 100
    seed: Annotated[Integer, Field(ge=0, lt=2**32)] = 1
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
    deliver: Annotated[list[Target], BeforeValidator(as_list)] = []

    _folder: Path = Path()
    _queries: dict[str, Query] = {}
    _substitutes: dict[str, Path] = {}  # where the tables lie that are no files of the user's, such as queries' results

    @field_validator("models", mode="before")
    @classmethod
    def _models_by_name(cls, raw: object) -> object:
        return _options_by_name(raw)

    @field_validator("reconcilers", mode="before")
    @classmethod
    def _reconcilers_by_name(cls, raw: object) -> object:
        """Also gives a reconciler its name as its method, unless it names one."""
        entries = _options_by_name(raw)
        if not isinstance(entries, dict):
            return entries
        return {
            name: {"method": name, **options} if isinstance(options, dict) else options
            for name, options in entries.items()
        }

    @field_validator("publish", mode="before")
    @classmethod
    def _best_pins_nothing(cls, raw: object) -> object:
        if raw == "best":
            return {}
        if isinstance(raw, str):
            raise ValueError("must be `best`, or a mapping such as {model: AutoETS, reconciler: flowrec}")
        return raw

    @field_validator("freq")
    @classmethod
    def _known_freq(cls, freq: str) -> str:
        Calendar(freq).labels([0])  # a calendar checks its frequency only when it is first used
        return freq

    def model_post_init(self, _: object) -> None:
        """Fills in the default models and reconcilers, which depend on other keys."""
        values = vars(self)  # writing here gets past `frozen`, and does not mark the keys as set by the user
        if self.has_default_models:
            values["models"] = defaults.models(self.freq, self.season, self.publish.model)
            if "combinations" not in self.model_fields_set:
                values["combinations"] = defaults.combinations(self.publish.model)
        if "reconcilers" not in self.model_fields_set:
            for name, options in defaults.RECONCILERS_ON_REQUEST.items():
                if name in (self.publish.reconciler, self.update.reconciler):
                    values["reconcilers"] = self.reconcilers | {name: by_method(options)}

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        """Checks the rules that involve several keys, apart from those about frequencies."""
        if "base" in self.reconcilers or set(self.combinations) & set(self.models):
            raise ValueError("`base` cannot name a reconciler, nor a combination a model; choose another name")
        _require_among("publish.model", self.publish.model, [*self.models, *self.active_combinations])
        _require_among("publish.reconciler", self.publish.reconciler, list(self.reconcilers))
        _require_among("update.reconciler", self.update.reconciler, self.flowrec_reconcilers)
        if self.holidays and Calendar(self.freq).unit == "step":
            raise ValueError("`holidays` need dates, and `freq` counts steps")
        history_columns = {*self.network.keys, *self.columns.times, self.history.id, self.history.value}
        taken = set(self.regressors.names) & history_columns
        if taken:
            raise ValueError(
                f"{quote_some(taken)} cannot be a regressor, since it holds the history's ids, times or values"
            )
        if self.selection.weights and not any(self.selection.weights.values()):
            raise ValueError("`selection.weights` are all zero")
        return self

    @model_validator(mode="after")
    def _frequencies_agree(self) -> Self:
        """Checks `temporal` against `freq`, the reconcilers and `deliver`."""
        try:
            coarser = self.coarser(Calendar(self.freq, self.timezone))
        except InputError as error:
            raise ValueError(f"`temporal`: {error}") from None
        # `find_frequency` finds the first of those that mean the same.
        if any(find_frequency(coarser, frequency.name) is not frequency for frequency in coarser):
            raise ValueError("`temporal` names a frequency twice")
        if coarser and (self.publish.reconciler or self.bounds_owner) not in self.flowrec_reconcilers:
            raise ValueError("`temporal` needs a reconciler of the method `flowrec`, and cannot publish a baseline")
        for target in self.deliver:
            if target.freq and target.freq != self.freq and not find_frequency(coarser, target.freq):
                raise ValueError(f"`deliver` asks for the frequency {target.freq!r}, which `temporal` does not list")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _queries_as_names(cls, raw: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """Sets the queries aside, so that the other validators see a name wherever a file may be."""
        if not isinstance(raw, dict):
            return validate(raw)
        with_names, queries = extract_queries(raw)
        config = validate(with_names)
        config._queries = queries  # noqa: SLF001
        return config

    @property
    def has_default_models(self) -> bool:
        """Whether the models are the default set, because the config names none."""
        return "models" not in self.model_fields_set

    @property
    def active_combinations(self) -> list[str]:
        """The combinations that are made, each once. A single model has none."""
        return list(dict.fromkeys(self.combinations)) if len(self.models) > 1 else []

    @property
    def flowrec_reconcilers(self) -> list[str]:
        """The names of the reconcilers whose method is FlowRec."""
        return [name for name, options in self.reconcilers.items() if isinstance(options, FlowRecOptions)]

    @property
    def bounds_owner(self) -> str | None:
        """The reconciler to whose bounds selection holds every candidate: that of updates, or else FlowRec's first."""
        return self.update.reconciler or next(iter(self.flowrec_reconcilers), None)

    @property
    def enough_periods(self) -> int:
        """How long a series must keep up a behaviour before it is believed: two seasons, and a minimum."""
        return max(2 * self.season, MIN_EVIDENCE_PERIODS)

    @property
    def columns(self) -> Columns:
        """What the readers need to know about the history's columns."""
        history = self.history
        return Columns(history.time, history.id, history.value, self.network.keys, history.roll_up)

    @property
    def queries(self) -> dict[str, Query]:
        """The queries, by the name that stands in the config where a file's would."""
        return self._queries

    def coarser(self, calendar: Calendar, first: int = 0) -> list[CoarserFrequency]:
        """Returns the frequencies of `temporal`, given the history's calendar and its first period."""
        return [CoarserFrequency.of(name, calendar, first) for name in self.temporal]

    def located(self, folder: Path) -> Self:
        """Makes the file names relative to this folder. It changes this config, and returns it."""
        self._folder = folder
        return self

    def with_substitutes(self, tables: dict[str, Path]) -> Self:
        """Returns a copy in which `file` finds these names at these paths."""
        copy = self.model_copy()
        copy._substitutes = self._substitutes | tables  # noqa: SLF001
        return copy

    def file(self, name: str) -> Path:
        """Returns the path for a name that the config gives."""
        return self._substitutes.get(name) or self._folder / Path(name).expanduser()

    def read_options(self, name: str = "") -> ReadOptions:
        """Returns how to read the file of this name: `read`, overruled by each entry of `read.files` that matches."""
        options = self.read.model_dump(exclude={"files"})
        for pattern, file_form in self.read.files.items():
            if fnmatch(Path(name).name, Path(pattern).name):
                options |= file_form.model_dump(exclude_none=True)
        return ReadOptions(**options)

    def record(self) -> dict[str, Any]:
        """Returns the config as JSON values, defaults included. It must be redacted before it is stored or shown."""
        record = self.model_dump(mode="json", serialize_as_any=True)
        if self.queries:
            record["queries"] = {name: query.model_dump() for name, query in self.queries.items()}
        return record
