"""Where the pipeline's steps run. This process is one such place, and `flows` offers Prefect on Dask."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.progress import metered
from flowrec.tasks.secrets import describe

DELAYS = [2.0, 10.0, 30.0]  # seconds before each new try of a step that met a passing fault


@dataclass(frozen=True)
class Call:
    work: Callable[..., Any]
    arguments: tuple[Any, ...]
    label: str
    gpu: bool = False  # it goes to a worker that declares one, if there is any


class ClusterError(FlowRecError):
    """No work can be done, whatever the date."""


class HeldBack(InputError):
    """The guard found the history or the forecast implausible."""


class Unforeseen(FlowRecError):
    """An error of a library's, or a bug of ours, with no secret left in its text."""

    def __str__(self) -> str:
        return f"{self.args[0]} (FLOWREC_DEBUG=1 shows where)"


class Executor:
    """Runs everything here, one thing after another."""

    @property
    def workers(self) -> int:
        return 1

    def step(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return work(*arguments)

    def spread(self, calls: Sequence[Call], quick: bool = False) -> Iterator[tuple[int, Any]]:
        """Each call's number and its result or exception, as they finish. `quick` ones are not worth new workers."""
        for number, call in enumerate(calls):
            try:
                result = self.step(call.work, *call.arguments)
            except Exception as error:  # the caller knows which it can do without
                result = error
            yield number, result

    def gather(self, calls: Sequence[Call], what: str, heavy: bool) -> list[Any]:
        """The results in order, or else the first call's fault. Unless they are `heavy`, they are one step here."""
        if not heavy:
            return self.step(_in_turn(calls)) if calls else []
        results = dict(metered(self.spread(calls), what, len(calls))) if calls else {}
        for fault in (results[k] for k in sorted(results) if isinstance(results[k], BaseException)):
            raise fault
        return [results[k] for k in range(len(calls))]


def _in_turn(calls: Sequence[Call]) -> Callable[[], list[Any]]:
    def work() -> list[Any]:
        return [call.work(*call.arguments) for call in calls]

    work.__name__ = calls[0].work.__name__
    return work


class Patient(Executor):
    """Tries a step again after a passing fault, as Prefect does for a flow."""

    def step(self, work: Callable[..., Any], *arguments: Any) -> Any:
        for delay in DELAYS:
            try:
                return work(*arguments)
            except Exception as error:
                if not getattr(error, "passing", isinstance(error, ConnectionError | TimeoutError)):
                    raise
            time.sleep(delay)
        return work(*arguments)


def reason(error: BaseException) -> str:
    return str(error.args[0]) if isinstance(error, FlowRecError) else describe(error)
