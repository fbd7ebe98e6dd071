"""Runs steps on a Dask cluster: the one that the config names, or else a local one. It never waits without end."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import Any, Generic

import dask
import distributed
from dask.system import CPU_COUNT

from flowrec.errors import FlowRecError
from flowrec.flows.dask_connection import (
    DirectConnection,
    PrefectConnection,
    Submission,
    local_cluster,
    mismatches,
    silence_dask,
)
from flowrec.flows.step_wrapper import run_step
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import counted, say, warn
from flowrec.tasks.run.executor import Arguments, Call, ClusterError, Executor, Result, with_retries
from flowrec.tasks.secrets import describe_error

MOST_LOCAL_WORKERS = 8  # A config can ask for more with `services.workers`.
LONGEST_CONNECT = 60  # This many seconds are spent at most on reaching the scheduler.
POLL_SECONDS = 1  # The workers are counted this often while no call ends.

Connection = DirectConnection | PrefectConnection


class Cluster(Executor):
    """An executor that starts or connects on first use, so that bad input and finished backfills cost no cluster.

    Its steps are Prefect tasks, unless the config says `services: {prefect: none}`.
    """

    def __init__(self, config: Config) -> None:
        self.services = config.services
        self._stack = ExitStack()
        self._connected = False

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def workers(self) -> int:
        if self.services.dask:
            return max(len(_workers_of(self._connection)), 1)
        return self.services.workers or min(CPU_COUNT, MOST_LOCAL_WORKERS)

    def step(self, work: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if self.services.uses_prefect:
            from flowrec.flows.steps import step

            return step(work, *arguments, **named)
        logging.getLogger("flowrec").setLevel(logging.INFO)
        return with_retries(partial(run_step, partial(work, *arguments, **named)))

    def spread(self, calls: Sequence[Call[Result]], quick: bool = False) -> Iterator[tuple[int, Result | Exception]]:
        """Sends the calls to the workers, unless those are local and the work is better done in this process.

        A lone call may use every core here, and quick calls would end before new workers had started.
        """
        lone = len(calls) <= 1 and not any(call.gpu for call in calls)
        not_worth_starting = quick and not self._connected
        if not self.services.dask and (lone or not_worth_starting):
            return super().spread(calls)
        dispatch = _Dispatch(self._connection, calls, self.services.patience, remote=bool(self.services.dask))
        return dispatch.outcomes()

    @cached_property
    def _connection(self) -> Connection:
        silence_dask()
        address = self.services.dask
        if not address:
            say(f"Starting a local Dask cluster of {counted(self.workers, 'worker')}")
            address = self._stack.enter_context(local_cluster(self.workers))
        connect = PrefectConnection if self.services.uses_prefect else DirectConnection
        try:
            connection = connect(self._stack, address, min(self.services.patience, LONGEST_CONNECT))
        except OSError as error:
            raise ClusterError(f"the Dask scheduler at {address} cannot be reached: {describe_error(error)}") from None
        self._connected = True
        if self.services.dask:
            for text in mismatches(connection.client):
                warn(text)
        return connection


class _Dispatch(Generic[Result]):
    """Sees one list of calls through while workers come and go. Dask itself repeats a call whose worker dies."""

    def __init__(self, connection: Connection, calls: Sequence[Call[Result]], patience: float, remote: bool) -> None:
        self.connection = connection
        self.calls = calls
        self.patience = patience
        self.remote = remote
        self.waiting = deque(range(len(calls)))
        self.running: dict[int, Submission] = {}
        self.sent_to_gpu: set[int] = set()
        self.call_ended = threading.Event()
        self.last_saw_workers = time.monotonic()

    def outcomes(self) -> Iterator[tuple[int, Result | Exception]]:
        try:
            while self.waiting or self.running:
                self._submit_waiting()
                self.call_ended.wait(POLL_SECONDS)
                self.call_ended.clear()
                ended = [index for index, submission in self.running.items() if submission.future.done()]
                for index in ended:
                    yield index, _outcome(self.running.pop(index))
        finally:
            if self.running:
                with suppress(Exception):
                    self.connection.client.cancel([submission.future for submission in self.running.values()])

    def _submit_waiting(self) -> None:
        """Submits all waiting calls, as soon as there is a worker."""
        workers = self._present_workers()
        has_gpu = any(worker["resources"].get("GPU", 0) >= 1 for worker in workers)
        if not has_gpu:
            self._take_back_gpu_calls()
        if not workers:
            return
        if self.remote and not has_gpu and any(self.calls[index].gpu for index in self.waiting):
            say("No worker declares a GPU, so neural models train on the CPU")
        while self.waiting:
            index = self.waiting.popleft()
            self._submit(index, on_gpu=self.calls[index].gpu and has_gpu)

    def _present_workers(self) -> list[dict[str, Any]]:
        """Lists the workers, and gives up once there has been none for too long."""
        workers = _workers_of(self.connection)
        if workers:
            self.last_saw_workers = time.monotonic()
        elif time.monotonic() - self.last_saw_workers > self.patience:
            raise ClusterError(f"the Dask cluster has had no worker for {self.patience:g} s (`services.patience`)")
        return workers

    def _take_back_gpu_calls(self) -> None:
        """Queues again the calls that would wait for ever, because the last worker with a GPU has left."""
        for index in sorted(self.sent_to_gpu & self.running.keys()):
            self.running.pop(index).future.cancel()
            self.waiting.append(index)
        self.sent_to_gpu.clear()

    def _submit(self, index: int, on_gpu: bool) -> None:
        annotations = {"resources": {"GPU": 1}} if on_gpu else {}
        with dask.annotate(**annotations):
            submission = self.connection.submit(self.calls[index])
        submission.future.add_done_callback(lambda _: self.call_ended.set())
        self.running[index] = submission
        if on_gpu:
            self.sent_to_gpu.add(index)


def _workers_of(connection: Connection) -> list[dict[str, Any]]:
    if connection.client.status != "running":
        raise ClusterError("the connection to the Dask scheduler was lost")
    return list(connection.client.scheduler_info(n_workers=-1)["workers"].values())


def _outcome(submission: Submission) -> Any:
    """Returns an ended call's result or fault. A fault of the cluster itself is raised, as it ends the whole run."""
    try:
        outcome = submission.outcome()
    except distributed.KilledWorker:
        return FlowRecError("it killed every worker that tried it, perhaps for lack of memory")
    except Exception as error:
        raise ClusterError(f"the Dask cluster failed: {describe_error(error)}") from None
    if isinstance(outcome, ClusterError):
        raise outcome
    return outcome
