"""What the history shows of the events: the series of new paths, and where closed flow went."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Observed:
    """How the flow between one origin and one destination divided while some of its paths were closed.

    Attributes:
        paths: the ids of the paths between the two.
        closed: for each path, whether it was closed.
        shares: each path's share, `(paths, steps of the horizon)`. They add up to less than 1 if flow stayed away.
        period: the last period in which this was seen, counted from the history's first.
        places: every node and edge that was closed in that period.
    """

    paths: list[str]
    closed: list[bool]
    shares: list[list[float]]
    period: int
    places: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True)
class Evidence:
    """What the history up to one cutoff shows of the events.

    Attributes:
        paths: by an event's id and the name that it gave a new path, the id of the series that is that path.
        silent: those of these series that have no history yet.
        observed: where the flow of closed paths went.
    """

    paths: dict[str, dict[str, str]] = field(default_factory=dict)
    silent: list[str] = field(default_factory=list)
    observed: list[Observed] = field(default_factory=list)

    def to_record(self) -> dict[str, Any]:
        """Returns it as plain values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        observed = [Observed(**fields) for fields in record["observed"]]
        return cls(record["paths"], record["silent"], observed)
