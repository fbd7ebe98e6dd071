"""A holiday, as the config's codes and files give it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Holiday:
    day: int  # since 1970
    name: str
    public: bool  # a day off, and not just a date in the user's file
