"""A holiday, as the codes and files under the config's key `holidays` give it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Holiday:
    day: int  # in days since 1970
    name: str
    public: bool  # true for a country's day off, and false for a date from the user's file
