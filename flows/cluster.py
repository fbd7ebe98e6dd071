"""Runs steps on a Dask cluster: the one that is named, or else a local one. It never waits without end."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib import metadata
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from prefect_dask import DaskTaskRunner

from flowrec.errors import FlowRecError, some
from flowrec.flows.processes import workers as forking
from flowrec.flows.steps import Tasks, as_task, parameters
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import counted, say, warn
from flowrec.tasks.run.executor import Call, ClusterError
from flowrec.tasks.secrets import describe

QUIET = """
import logging, warnings
logging.getLogger("distributed").setLevel(100)
warnings.simplefilter("ignore")
"""


class Cluster(Tasks):
    """Starts or connects on first use, so that bad input and finished backfills cost no cluster."""

    def __init__(self, config: Config) -> None:
        self.services, self._stack = config.services, ExitStack()
        self._runner: DaskTaskRunner | None = None
        self._finished = threading.Event()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def spread(self, calls: Sequence[Call], quick: bool = False) -> Iterator[tuple[int, Any]]:
        """A lone call is done here, where it may use every core; unless the workers are on other machines."""
        lone = len(calls) <= 1 and not any(call.gpu for call in calls)
        here = not self.services.dask and (lone or (quick and self._runner is None))
        return super().spread(calls) if here else self._run(calls)

    @property
    def runner(self) -> Any:
        if self._runner is None:
            logging.getLogger("distributed").setLevel(100)
            address = self.services.dask or self._start()
            runner = DaskTaskRunner(address=address, client_kwargs={"timeout": min(self.services.patience, 60)})
            try:
                self._stack.enter_context(runner).client  # noqa: B018
            except OSError as error:
                raise ClusterError(f"the Dask scheduler at {address} cannot be reached: {describe(error)}") from None
            self._runner = runner
            for text in mismatches(runner.client) if self.services.dask else ():
                warn(text)
        return self._runner

    def _start(self) -> str:
        count = self.workers
        say(f"Starting a local Dask cluster of {counted(count, 'worker')}")
        settings = {"distributed.scheduler.worker-ttl": None, "distributed.worker.profile.enabled": False}
        self._stack.enter_context(
            dask.config.set(settings | {"distributed.worker.multiprocessing-method": forking.METHOD})
        )
        forking.prepare()
        with forking.as_for_workers():
            local = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=100,
                preload=[QUIET],
            )
        return str(self._stack.enter_context(local).scheduler_address)

    @property
    def workers(self) -> int:
        if self.services.dask:
            return max(len(self._workers()), 1)
        return self.services.workers or min(CPU_COUNT, 8)

    def _workers(self) -> list[dict[str, Any]]:
        client = self.runner.client
        if client.status != "running":
            raise ClusterError("the connection to the Dask scheduler was lost")
        return list(client.scheduler_info(n_workers=-1)["workers"].values())

    def _run(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        """Dask repeats those whose worker dies."""
        pending: dict[int, tuple[Any, bool]] = {}
        waiting, alone_since = list(range(len(calls))), time.monotonic()
        try:
            while waiting or pending:
                workers = self._workers()
                if workers:
                    alone_since = time.monotonic()
                elif time.monotonic() - alone_since > self.services.patience:
                    raise ClusterError(
                        f"the Dask cluster has had no worker for {self.services.patience:g} s (`services.patience`)"
                    )
                gpu = any(worker["resources"].get("GPU", 0) >= 1 for worker in workers)
                for number in [n for n, (future, routed) in pending.items() if routed and not gpu]:
                    pending.pop(number)[0].wrapped_future.cancel()
                    waiting.append(number)
                if self.services.dask and not gpu and workers and any(calls[number].gpu for number in waiting):
                    say("No worker declares a GPU, so neural models train on the CPU")
                while waiting and workers:
                    call = calls[number := waiting.pop(0)]
                    pending[number] = self._submit(call, call.gpu and gpu), call.gpu and gpu
                self._finished.wait(1)
                self._finished.clear()
                for number in [n for n, (future, _) in pending.items() if future.wrapped_future.done()]:
                    yield number, _outcome(pending.pop(number)[0])
        finally:
            with suppress(Exception):
                self.runner.client.cancel(
                    [future.wrapped_future for future, _ in pending.values()]
                ) if pending else None

    def _submit(self, call: Call, gpu: bool) -> Any:
        with dask.annotate(**{"resources": {"GPU": 1}} if gpu else {}):
            future = self.runner.submit(as_task(call.work, call.label), parameters(call.work, call.arguments))
        future.wrapped_future.add_done_callback(lambda _: self._finished.set())
        return future


def mismatches(client: Any) -> list[str]:
    """Dask's own warning is silenced with the libraries' others, and does not know of ours."""
    found = []
    for name in ("flowrec", "distributed", "prefect", "numpy", "pandas", "statsforecast", "lightgbm"):
        with suppress(Exception):  # a worker that leaves meanwhile
            theirs = client.run(metadata.version, name, on_error="return").values()
            if other := {one if isinstance(one, str) else "none" for one in theirs} - {metadata.version(name)}:
                found.append(f"{name} is {metadata.version(name)} here, but {some(sorted(other))} on Dask's workers")
    return found


def _outcome(future: Any) -> Any:
    try:
        return future.result(raise_on_failure=False)
    except distributed.KilledWorker:
        return FlowRecError("it killed every worker that tried it, perhaps for lack of memory")
    except Exception as error:
        raise ClusterError(f"the Dask cluster failed: {describe(error)}") from None
