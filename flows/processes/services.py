"""Provides the Prefect server that a command talks to: the one that the config names, one of our own, or none.

Prefect reads its settings from the environment once, when it is imported. So a command imports it, and the modules of
the flows, only after one of the public functions here has set them.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import import_module

from flowrec.errors import FlowRecError
from flowrec.flows.processes import workers
from flowrec.flows.processes.local_server import LocalServer
from flowrec.flows.processes.tracker import tracking_in_background
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import say
from flowrec.tasks.secrets import describe_error
from flowrec.tasks.tracking import connection

# These hold unless the user has set them. Workers and scheduled runs inherit them.
DEFAULT_ENVIRONMENT = {
    **connection.ENVIRONMENT_DEFAULTS,
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_EXTRA_LOGGERS": "flowrec",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
    "PYTHONSAFEPATH": "1",  # or a file in the working folder, such as `dask.py`, would hide a library from a child
}
# Logging a run to MLflow includes its HTML report, which needs these.
REPORT_MODULES = ("flowrec.tasks.views.report.page", "matplotlib.figure", "matplotlib.backends.backend_svg")
LARGE_HISTORY_BYTES = 2**25  # a run on larger files will surely need workers
FLUSH_SECONDS = 10


def connect_to_prefect(api_url: str) -> None:
    """Points Prefect at a server that is already running. Raises if that cannot be reached."""
    _set_defaults()
    os.environ["PREFECT_API_URL"] = api_url
    from prefect import get_client

    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
    if error:
        raise FlowRecError(f"the Prefect server at {api_url} cannot be reached: {describe_error(error)}")


@contextmanager
def for_forecast_run(config: Config) -> Iterator[None]:
    """Provides what one `run` or `backfill` needs. A server of our own ends with the block, and keeps no records."""
    if config.services.prefect_url:
        connect_to_prefect(config.services.prefect_url)
        yield
        return
    _set_defaults()
    if not config.services.uses_prefect:
        with _loading_in_other_processes(config):
            yield
        return
    with LocalServer() as server:
        os.environ["PREFECT_API_URL"] = server.api_url
        say("Starting a local Prefect server")
        say("Reading the inputs meanwhile")
        with _loading_in_other_processes(config):
            _load_in_this_process(config)
            with _using(server):
                yield


@contextmanager
def for_schedules(config: Config) -> Iterator[Callable[[], None]]:
    """Provides the server for `serve`. One of our own has a UI, and keeps its records from one start to the next.

    Gives a function that restarts the server, if it is our own and has died.
    """
    if config.services.prefect_url:
        connect_to_prefect(config.services.prefect_url)
        yield lambda: None
        return
    _set_defaults()
    with LocalServer(config.schedule.port, connection.home(config) / "prefect") as server:
        os.environ["PREFECT_API_URL"] = server.api_url
        say(f"Starting Prefect, with its UI at {server.address}")
        with _using(server):
            yield server.restart_if_dead


def _set_defaults() -> None:
    """Turns off the libraries' telemetry, console logs and warnings."""
    for name, value in DEFAULT_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    warnings.simplefilter("ignore")


@contextmanager
def _using(server: LocalServer) -> Iterator[None]:
    """Waits for the server. After the block, it sends the server what Prefect's background threads still hold."""
    server.wait_until_ready()
    try:
        yield
    finally:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in (APILogWorker, EventsWorker):
            worker.drain_all(timeout=FLUSH_SECONDS)


def _loading_in_other_processes(config: Config) -> AbstractContextManager[None]:
    """Has other processes load MLflow, and the workers' libraries if the run will need local workers."""
    if not config.services.dask and (config.has_default_models or _has_large_history(config)):
        workers.start_fork_server(with_prefect=config.services.uses_prefect)
    import_module("flowrec.tasks.ingest.ingest")  # before the fork, so that both processes have its libraries
    return tracking_in_background(config, REPORT_MODULES)


def _load_in_this_process(config: Config) -> None:
    """Uses the time that the server takes to start: reads the inputs, and imports what the flow will need."""
    from flowrec.tasks.ingest.ingest import read_ahead

    read_ahead(config)
    import_module("flowrec.flows.nightly")
    has_baseline_reconcilers = len(config.flowrec_reconcilers) < len(config.reconcilers)
    if has_baseline_reconcilers:
        import_module("hierarchicalforecast.methods")


def _has_large_history(config: Config) -> bool:
    from flowrec.tasks.ingest.files import matching_files

    with suppress(FlowRecError, OSError):  # the run itself reports files that cannot be read
        sizes = [config.file(name).stat().st_size for name in matching_files(config, config.history.file)]
        return sum(sizes) > LARGE_HISTORY_BYTES
    return False
