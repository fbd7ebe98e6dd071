"""The types of the config's values, and the base class of its sections."""

from typing import Annotated
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from flowrec.errors import did_you_mean
from flowrec.tasks.ingest.formats.labels import clean_label


def _as_label(value: object) -> object:
    """Cleans a name as the readers clean a cell. Refuses `1.50` and `true`, whose spelling YAML has lost."""
    if isinstance(value, bool | float):
        raise ValueError(f"YAML reads this name as {value!r}; put it in quotes")
    return clean_label(str(value)) if isinstance(value, str | int) else value


def _require_known_zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError(f"unknown time zone {name!r}{did_you_mean(name, available_timezones())}")
    return name


def _refuse_bool_and_nan(value: object) -> object:
    """Refuses the two things that pydantic would otherwise accept as numbers."""
    if isinstance(value, bool) or value != value:
        raise ValueError(f"must be a number, not {value}")
    return value


def as_list(value: object) -> list[object]:
    """Lets a single value stand for a list of one."""
    return value if isinstance(value, list) else [value]


Label = Annotated[str, BeforeValidator(_as_label), Field(min_length=1)]  # the name of a series, column, file or model
Names = Annotated[list[Label], BeforeValidator(as_list)]
Zone = Annotated[str, AfterValidator(_require_known_zone)]
Number = Annotated[float, BeforeValidator(_refuse_bool_and_nan)]
Integer = Annotated[int, BeforeValidator(_refuse_bool_and_nan)]
Positive = Annotated[Integer, Field(ge=1)]
NonNegative = Annotated[Number, Field(ge=0, allow_inf_nan=False)]


class Section(BaseModel):
    """A frozen mapping of the config. An unknown key is an error, and a key that is left empty keeps its default."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: object) -> object:
        if raw is None:
            return {}
        if not isinstance(raw, dict):
            return raw
        unknown = [key for key in raw if key not in cls.model_fields]
        if unknown:
            # `problems` gives each of these lines the row of its key.
            raise ValueError("\n".join(f"unknown key {key!r}{did_you_mean(key, cls.model_fields)}" for key in unknown))
        return {key: value for key, value in raw.items() if value is not None}
