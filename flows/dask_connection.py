"""The connection to a Dask scheduler, through Prefect or directly, and the local cluster that may stand behind it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import dask
import distributed

from flowrec.errors import quote_some
from flowrec.flows.processes import workers
from flowrec.flows.step_wrapper import for_worker, run_step
from flowrec.tasks.run.executor import Call, with_retries

SILENT = 100  # This logging level is above all that Dask uses.
SILENCE_WORKER = f"""
import logging, warnings
logging.getLogger("distributed").setLevel({SILENT})
warnings.simplefilter("ignore")
"""
WATCHED_LIBRARIES = ("flowrec", "distributed", "prefect", "numpy", "pandas", "statsforecast", "lightgbm")


@dataclass(frozen=True)
class Submission:
    """A call that has been sent to the workers."""

    future: Any  # Dask's future tells when the call has ended, and can cancel it.
    outcome: Callable[[], Any]  # This returns the ended call's result, or the exception that it raised.


class DirectConnection:
    """Sends calls to the workers with Dask's own client."""

    def __init__(self, stack: ExitStack, address: str, timeout: float) -> None:
        self.client = stack.enter_context(distributed.Client(address, timeout=timeout))

    def submit(self, call: Call[Any]) -> Submission:
        future = self.client.submit(_result_or_error, for_worker(call), pure=False)
        return Submission(future, future.result)


def _result_or_error(work: Callable[[], Any]) -> Any:
    """Returns a step's fault rather than raising it, so that only faults of the cluster come back as exceptions."""
    try:
        return with_retries(partial(run_step, work))
    except Exception as error:
        return error


class PrefectConnection:
    """Sends calls to the workers as Prefect tasks, which Prefect records and tries again."""

    def __init__(self, stack: ExitStack, address: str, timeout: float) -> None:
        from prefect_dask import DaskTaskRunner

        self._runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs={"timeout": timeout}))
        self.client = self._runner.client

    def submit(self, call: Call[Any]) -> Submission:
        from flowrec.flows.steps import as_task

        future = self._runner.submit(as_task(call.name, call.label), {"work": for_worker(call)})
        return Submission(future.wrapped_future, partial(future.result, raise_on_failure=False))


def silence_dask() -> None:
    logging.getLogger("distributed").setLevel(SILENT)


@contextmanager
def local_cluster(worker_count: int) -> Iterator[str]:
    """Runs a scheduler and single-threaded workers on loopback, and gives the scheduler's address."""
    settings = {
        "distributed.scheduler.worker-ttl": None,  # A worker that is busy in native code sends no heartbeat.
        "distributed.worker.profile.enabled": False,
        "distributed.worker.multiprocessing-method": workers.START_METHOD,
    }
    with dask.config.set(settings):
        workers.start_fork_server()
        with workers.worker_environment():
            cluster = distributed.LocalCluster(
                n_workers=worker_count,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=SILENT,
                preload=[SILENCE_WORKER],
            )
        with cluster:
            yield str(cluster.scheduler_address)


def mismatches(client: Any) -> list[str]:
    """Names the libraries of which the workers have another version. Dask's own warning does not know of ours."""
    warnings = []
    for library in WATCHED_LIBRARIES:
        with suppress(Exception):  # A worker may leave meanwhile.
            ours = metadata.version(library)
            answers = client.run(metadata.version, library, on_error="return").values()
            theirs = {answer if isinstance(answer, str) else "none" for answer in answers}
            others = sorted(theirs - {ours})
            if others:
                warnings.append(f"{library} is {ours} here, but {quote_some(others)} on Dask's workers")
    return warnings
