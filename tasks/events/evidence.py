"""What the history shows of the events: the series of new paths, and where closed flow went."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Observed:
    """How a pair's flow divided while some of its paths were closed."""

    paths: list[str]
    closed: list[bool]
    shares: list[list[float]]  # path × step of the horizon; they add up to less than 1 if flow stayed away
    period: int  # the last, counted from the history's first
    places: list[list[str]] = field(default_factory=list)  # all that were closed then


@dataclass(frozen=True)
class Evidence:
    """What the history shows of the events."""

    paths: dict[str, dict[str, str]] = field(default_factory=dict)  # by event and name: the series that is that path
    silent: list[str] = field(default_factory=list)  # those of them with no history yet
    observed: list[Observed] = field(default_factory=list)
