"""A step whose result is cached, and the runner that decides where the missing results are computed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from flowrec.tasks.run.context import Run
from flowrec.tasks.run.executor import Call, Executor, Result

Other = TypeVar("Other")


class Step(ABC, Generic[Result]):
    """One step at one cutoff, with its inputs. It knows its own cache key."""

    name: ClassVar[str]  # The docs and Prefect know the step by this name.

    @property
    @abstractmethod
    def cutoff(self) -> int: ...

    @abstractmethod
    def cached(self) -> Result | None:
        """Returns the result if the cache has it."""

    @abstractmethod
    def compute(self) -> Result:
        """Computes the result, and writes it to the cache. This may happen on a worker."""


@dataclass(frozen=True)
class Runner:
    """Runs the steps of one run. Its size decides where they run, and never whether they are cached."""

    run: Run
    executor: Executor

    def gather(self, calls: Sequence[Call[Result]], unit: str) -> list[Result]:
        """Sends a heavy run's calls to the workers, and does a light run's in this process."""
        if self.run.sizing.heavy:
            return self.executor.gather(calls, unit)
        return self.executor.in_turn(calls)

    def get_or_compute(self, steps: Sequence[Step[Result]], unit: str, slow: bool = False) -> list[Result]:
        """Returns each step's result, and computes only those that the cache lacks.

        Steps that may be `slow` even in a light run go to the workers too, if any have been started.
        """
        cached = [step.cached() for step in steps]
        calls = [self._call(step) for step, result in zip(steps, cached, strict=True) if result is None]
        results = self.executor.gather(calls, unit, quick=True) if slow else self.gather(calls, unit)
        computed = iter(results)
        return [next(computed) if result is None else result for result in cached]

    def side_by_side(self, call: Call[Other], step: Step[Result] | None, unit: str) -> tuple[Other, Result | None]:
        """Runs a call beside a step that both draw samples. In the largest runs they take turns, to spare memory."""
        result = step.cached() if step else None
        if step is None or result is not None:
            return self.gather([call], unit)[0], result
        if self.run.sizing.sample_in_turn:
            result = self.gather([self._call(step)], unit)[0]
            return self.gather([call], unit)[0], result
        both: list[Call[Any]] = [call, self._call(step)]
        if self.run.sizing.heavy:
            answer, result = self.executor.gather(both, unit)
        else:
            answer, result = (self.executor.step(each) for each in both)
        return answer, result

    def _call(self, step: Step[Result]) -> Call[Result]:
        return Call(step.compute, step.name, (type(step).__module__,), self.run.inputs.calendar.text(step.cutoff))
