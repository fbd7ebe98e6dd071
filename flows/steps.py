"""The pipeline's steps as Prefect tasks."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE

from flowrec.flows.step_wrapper import run_step
from flowrec.tasks.run.executor import DELAYS, Arguments, Executor, Result


def as_task(name: str, label: str) -> Task:
    """Makes a task that runs the function given as its parameter `work`.

    The function comes with its arguments bound, so that Prefect neither walks through them nor rebuilds them. A
    transient fault is tried again, and bad input never. Results stay in memory, so Prefect pickles nothing to disk.
    """
    return Task(
        run_step,
        name=name,
        task_run_name=label.replace("{", "(").replace("}", ")"),  # Prefect takes braces for a template.
        retries=len(DELAYS),
        retry_delay_seconds=DELAYS,
        retry_condition_fn=_met_transient_fault,
        cache_policy=NO_CACHE,
        persist_result=False,
    )


def _met_transient_fault(task: Any, run: Any, state: Any) -> bool:
    return bool(getattr(state.result(raise_on_failure=False), "passing", False))


def step(work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
    """Runs one step as a Prefect task in the flow's own process."""
    logging.getLogger("flowrec").setLevel(logging.INFO)
    task = as_task(work.__name__, work.__name__)
    return task(work=partial(work, *arguments, **named))


class Tasks(Executor):
    """Runs every step as a Prefect task in this process."""

    def step(self, work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return step(work, *arguments, **named)
