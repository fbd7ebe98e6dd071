"""The types of the config's values, and what all its sections share."""

from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from flowrec.errors import nearest
from flowrec.tasks.ingest.formats.table import clean_label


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


def listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Label = Annotated[str, BeforeValidator(_label), Field(min_length=1)]
Names = Annotated[list[Label], BeforeValidator(listed)]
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
