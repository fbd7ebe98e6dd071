"""Where the pipeline's steps run. This process is one such place, and `flows.cluster` offers Dask's workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, ParamSpec, TypeVar

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.progress import metered
from flowrec.tasks.secrets import describe_error

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)

DELAYS = [2.0, 10.0, 30.0]  # The seconds to wait before each new try of a step that met a transient fault.


class ClusterError(FlowRecError):
    """The workers can do no work at all, so a backfill need not try its other dates."""


class HeldBack(InputError):
    """The guard found the history or the forecast implausible."""


class Unforeseen(FlowRecError):
    """A library raised an error, or we have a bug. The text holds no secret."""

    def __str__(self) -> str:
        return f"{self.args[0]} (FLOWREC_DEBUG=1 shows where)"


@dataclass(frozen=True)
class Call(Generic[Result]):
    """A function with its arguments, which can be sent to a worker."""

    work: Callable[[], Result]
    name: str  # The step's name, which is that of its Prefect task.
    modules: tuple[str, ...]  # A worker must have the same code as the flow for these modules.
    subject: str = ""  # What tells this call from the step's others, such as its date.
    gpu: bool = False  # Whether it goes to a worker that declares a GPU, if there is one.

    def __call__(self) -> Result:
        return self.work()

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def label(self) -> str:
        return f"{self.name} {self.subject}".strip()

    def about(self, subject: str) -> "Call[Result]":
        return replace(self, subject=subject)


def call_to(work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Call[Result]:
    """Binds a function to its arguments, whose types mypy checks as in a direct call."""
    return Call(partial(work, *arguments, **named), work.__name__, (work.__module__,))


class Executor:
    """Runs everything in this process, one thing after another. Subclasses override `step` and `spread`."""

    @property
    def workers(self) -> int:
        return 1

    def step(self, work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        """Runs one step in this process."""
        return work(*arguments, **named)

    def spread(self, calls: Sequence[Call[Result]], quick: bool = False) -> Iterator[tuple[int, Result | Exception]]:
        """Runs calls side by side, and yields each one's index with its result or exception as it finishes.

        Calls that are `quick` are not worth starting workers for, but use those that are there.
        """
        for index, call in enumerate(calls):
            outcome: Result | Exception
            try:
                outcome = self.step(call)
            except Exception as error:  # The caller knows which calls it can do without.
                outcome = error
            yield index, outcome

    def gather(self, calls: Sequence[Call[Result]], unit: str, quick: bool = False) -> list[Result]:
        """Runs calls side by side, and returns their results in order, or raises the first call's fault.

        `unit` is what the progress bar counts, such as "cutoffs".
        """
        if not calls:
            return []
        outcomes = dict(metered(self.spread(calls, quick), unit, len(calls)))
        results = []
        for index in range(len(calls)):
            outcome = outcomes[index]
            if isinstance(outcome, BaseException):
                raise outcome
            results.append(outcome)
        return results

    def in_turn(self, calls: Sequence[Call[Result]]) -> list[Result]:
        """Runs calls in this process as a single step, which spares small work the cost of a Prefect task each."""
        if not calls:
            return []
        first = calls[0]
        return self.step(Call(lambda: [call() for call in calls], first.name, first.modules))


class Patient(Executor):
    """Tries a step again after a transient fault, as Prefect does for a flow."""

    def step(self, work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return with_retries(partial(work, *arguments, **named))


def with_retries(work: Callable[[], Result]) -> Result:
    """Calls the function, and again after each of the `DELAYS` for as long as its fault is transient."""
    for delay in DELAYS:
        try:
            return work()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(delay)
    return work()


def is_transient(error: BaseException) -> bool:
    """Tells whether trying again may help. Our own errors say so themselves."""
    return bool(getattr(error, "passing", isinstance(error, ConnectionError | TimeoutError)))


def reason(error: BaseException) -> str:
    """Returns the text that tells a user why something failed."""
    return str(error.args[0]) if isinstance(error, FlowRecError) else describe_error(error)
