"""Every config key, with its type and default. docs/config.md explains them."""

from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from flowrec import limits
from flowrec.arguments import validate_options
from flowrec.calendar import Calendar
from flowrec.errors import nearest, some
from flowrec.hierarchy import group_columns
from flowrec.losses import ensure_loss
from flowrec.readers.history import Columns
from flowrec.readers.table import clean_label
from flowrec.readers.text import ReadOptions
from tasks.config import defaults


def _label(value: Any) -> Any:
    if isinstance(value, bool | float):
        raise ValueError(f"YAML reads this name as {value!r}; put it in quotes")
    return clean_label(str(value)) if isinstance(value, str | int) else value


def _zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError(f"unknown time zone {name!r}{nearest(name, available_timezones())}")
    return name


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool) or value != value:
        raise ValueError(f"must be a number, not {value}")
    return value


Label = Annotated[str, BeforeValidator(_label), Field(min_length=1)]
Zone = Annotated[str, AfterValidator(_zone)]
Number = Annotated[float, BeforeValidator(_not_bool)]
Whole = Annotated[int, BeforeValidator(_not_bool)]
Positive = Annotated[Whole, Field(ge=1)]
Weight = Annotated[Number, Field(ge=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        if unknown := [key for key in given if key not in cls.model_fields]:
            raise ValueError("\n".join(f"unknown key {key!r}{nearest(key, cls.model_fields)}" for key in unknown))
        return {key: value for key, value in given.items() if value is not None}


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
    time: Label | None = None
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


class FileForm(Section):
    encoding: Label | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dayfirst", "monthfirst"] | None = None
    sheet: Label | None = None


class ReadSection(FileForm):
    files: dict[Label, FileForm] = {}


class Reconciler(Section):
    method: str


class FlowRecOptions(Reconciler):
    loss: Any = "l2"
    weights: Label | dict[Label, Weight] | None = None
    lower: Literal["auto"] | Number | dict[Label, Number] | None = None
    upper: Number | dict[Label, Number] | None = None
    bounds: Label | None = None
    fixed: list[Label] = []
    solver: str = "auto"
    epsilon: Number = 0.0
    time_limit: Number = 60.0

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        validate_options(ensure_loss(self.loss), self.weights, self.solver, self.epsilon, self.time_limit)
        return self


class MinTOptions(Reconciler):
    estimator: Literal["ols", "wls_struct", "wls_var", "shrink"] = "ols"
    nonnegative: bool = False

    @field_validator("estimator", mode="before")
    @classmethod
    def _other_spellings(cls, name: Any) -> Any:
        spellings = {"mint_shrink": "shrink", "wls": "wls_var", "variance": "wls_var", "structural": "wls_struct"}
        return spellings.get(str(name), name)


class TopDownOptions(Reconciler):
    proportions: Literal["forecast_proportions", "average_proportions", "proportion_averages"] = "proportion_averages"


class MiddleOutOptions(TopDownOptions):
    level: Label


class ErmOptions(Reconciler):
    estimator: Literal["closed", "reg", "reg_bu"] = "closed"
    penalty: Weight = 0.01


METHODS: dict[str, type[Reconciler]] = {
    "flowrec": FlowRecOptions,
    "mint": MinTOptions,
    "bu": Reconciler,
    "top_down": TopDownOptions,
    "middle_out": MiddleOutOptions,
    "erm": ErmOptions,
}


def _by_method(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    if (method := str(given["method"])) not in METHODS:
        raise ValueError(f"unknown method {method!r} (known: {some(METHODS, 9)}){nearest(method, METHODS)}")
    return METHODS[method].model_validate(given)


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
    prefect: str | None = None
    dask: str | None = None
    mlflow: str | None = None
    workers: Positive | None = None
    patience: Annotated[Number, Field(gt=0)] = 300.0


class Schedule(Section):
    cron: str = "0 2 * * *"
    timezone: Zone | None = None
    update_every: Annotated[Number, Field(ge=1)] = 300.0
    port: Annotated[Whole, Field(ge=0, le=65535)] = 4200


class Stale(Section):
    after: Annotated[Whole, Field(ge=0)] | None = None
    fail: bool = False


class Updates(Section):
    tolerance: Weight = 0.0
    reconciler: Label | None = None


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
    combinations: list[Literal["mean", "median"]] = ["mean"]
    reconcilers: Annotated[
        dict[Label, Annotated[Reconciler, BeforeValidator(_by_method)]], Field(min_length=1, validate_default=True)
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

    _folder: Path = Path()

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
        """The default models depend on other keys."""
        if self.default_models:
            vars(self)["models"] = defaults.models(self.freq, self.season)
            if "combinations" not in self.model_fields_set:
                vars(self)["combinations"] = defaults.COMBINATIONS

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
            raise ValueError("`base` cannot name a reconciler, nor `mean` or `median` a model; choose another name")
        for key, name, known in (
            ("publish.model", self.publish.model, [*self.models, *self.combined]),
            ("publish.reconciler", self.publish.reconciler, list(self.reconcilers)),
            ("update.reconciler", self.update.reconciler, self.ours),
        ):
            if name is not None and name not in known:
                raise ValueError(f"`{key}` is {name!r}, but must be one of {some(known, 12)}{nearest(name, known)}")
        if self.selection.weights and not any(self.selection.weights.values()):
            raise ValueError("`selection.weights` are all zero")
        return self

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
        return self._folder / Path(name).expanduser()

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
        return self.model_dump(mode="json", serialize_as_any=True)
