"""The steps in `tasks` as Prefect tasks."""

import ctypes
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE

from flowrec.errors import FlowRecError
from flowrec.tasks.run.executor import DELAYS, Executor, Unforeseen
from flowrec.tasks.secrets import describe

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # glibc's numbers for them


@contextmanager
def plain_errors() -> Iterator[None]:
    """Prefect records an error's text and causes, and a library's may hold a password."""
    try:
        yield
    except Exception as error:
        if isinstance(error, FlowRecError) or os.environ.get("FLOWREC_DEBUG"):
            raise
        plain = Unforeseen(describe(error))
        plain.passing = isinstance(error, ConnectionError | TimeoutError)
        raise plain from None


@cache
def _keep_freed_memory() -> None:
    """Dask has glibc hand back every array's memory at once, and fetching it again doubles the time of a fit."""
    with suppress(OSError, AttributeError, TypeError):
        for option, size in ((TRIM_THRESHOLD, 2**27), (MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


def _call(work: Callable[[], Any]) -> Any:
    _keep_freed_memory()
    with plain_errors():
        return work()


def _passing(task: Any, run: Any, state: Any) -> bool:
    return bool(getattr(state.result(raise_on_failure=False), "passing", False))


def as_task(work: Callable[..., Any], label: str = "") -> Task:
    """Passing faults are tried again, bad input never. Results stay in memory, so Prefect pickles nothing to disk."""
    return Task(
        _call,
        name=work.__name__,
        task_run_name=label.replace("{", "(").replace("}", ")") or work.__name__,
        retries=len(DELAYS),
        retry_delay_seconds=DELAYS,
        retry_condition_fn=_passing,
        cache_policy=NO_CACHE,
        persist_result=False,
    )


def parameters(work: Callable[..., Any], arguments: tuple[Any, ...]) -> dict[str, Any]:
    """Bound in advance, so that Prefect neither walks through the arguments nor rebuilds them."""
    return {"work": partial(work, *arguments)}


def step(work: Callable[..., Any], *arguments: Any) -> Any:
    """Runs one step in the flow's own process."""
    logging.getLogger("flowrec").setLevel(logging.INFO)
    return as_task(work)(**parameters(work, arguments))


class Tasks(Executor):
    def step(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return step(work, *arguments)
