"""The Prefect server that a command talks to: the one that is named, or else its own on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from typing import IO

from flowrec.errors import FlowRecError
from flowrec.flows.processes import workers as forking
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import say
from flowrec.tasks.secrets import describe
from flowrec.tasks.tracking import connection

# Unless the user has set them. Workers and scheduled runs inherit these.
SETTINGS = {
    **connection.SETTINGS,
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_EXTRA_LOGGERS": "flowrec",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
    "PYTHONSAFEPATH": "1",  # or a `tasks.py` in the working folder would shadow ours
}
START_UP = 300  # seconds; a cold install compiles much
LARGE = 2**25  # bytes of history files


@contextmanager
def prefect(config: Config, lasting: bool = False) -> Iterator[Callable[[], None]]:
    """Prefect reads its settings once, so import it only inside. A lasting server has a UI and keeps its records.

    Gives a function that restarts the server, if it is our own and has died.
    """
    for key, value in SETTINGS.items():
        os.environ.setdefault(key, value)
    warnings.simplefilter("ignore")
    if config.services.prefect:
        os.environ["PREFECT_API_URL"] = config.services.prefect
        _require_reachable(config.services.prefect)
        yield lambda: None
        return
    with tempfile.TemporaryFile() as log:
        server = LocalServer(
            log, config.schedule.port if lasting else 0, [str(connection.home(config) / "prefect")] if lasting else []
        )
        os.environ["PREFECT_API_URL"] = f"{server.address}/api"
        say(f"Starting Prefect, with its UI at {server.address}" if lasting else "Starting a local Prefect server")
        try:
            with nullcontext() if lasting else _meanwhile(config):
                server.wait()
                try:
                    yield server.revive
                finally:
                    _drain()
        finally:
            with suppress(subprocess.TimeoutExpired):
                server.process.communicate(timeout=20)
            server.process.kill()


class LocalServer:
    def __init__(self, log: IO[bytes], port: int, folder: list[str]) -> None:
        self.log, self.port, self.folder = log, port, folder
        self._start()

    def _start(self) -> None:
        with _listen(self.port) as listener:
            self.port, number = listener.getsockname()[1], listener.fileno()
            command = [sys.executable, "-m", "flowrec.flows.processes.prefect_server", str(number), *self.folder]
            # It ends when this end of its input closes, so even a killed command takes it along.
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=self.log,
                stderr=self.log,
                pass_fds=[number],
                start_new_session=True,
            )
        self.address = f"http://127.0.0.1:{self.port}"

    def wait(self) -> None:
        if not _healthy(self.process, self.address):
            self.log.seek(0)
            last = self.log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise FlowRecError(f"the local Prefect server did not start: {last}")

    def revive(self) -> None:
        if self.process.poll() is not None:
            self._start()
            self.wait()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise FlowRecError(f"port {port} is taken ({error.strerror}); set `schedule.port`, or name a server") from None


@contextmanager
def _meanwhile(config: Config) -> Iterator[None]:
    """Uses the server's start-up time for what the flow will need."""
    say("Reading the inputs meanwhile")
    if not config.services.dask and (config.default_models or _large(config)):
        forking.prepare()
    ingest = import_module("flowrec.tasks.ingest.ingest")
    with forking.tracking_beside(
        config, "flowrec.tasks.views.report.page", "matplotlib.figure", "matplotlib.backends.backend_svg"
    ):
        ingest.read_ahead(config)
        import_module("flowrec.flows.nightly")
        if len(config.ours) < len(config.reconcilers):
            import_module("hierarchicalforecast.methods")
        yield


def _large(config: Config) -> bool:
    """Whether the run will surely need workers."""
    with suppress(FlowRecError, OSError):
        files = import_module("flowrec.tasks.ingest.files").matching(config, config.history.file)
        return sum(config.file(name).stat().st_size for name in files) > LARGE
    return False


def _healthy(server: subprocess.Popen[bytes], address: str) -> bool:
    direct, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.time() + START_UP
    for key in ("NO_PROXY", "no_proxy"):
        os.environ[key] = ",".join(filter(None, [os.environ.get(key), "127.0.0.1"]))
    while server.poll() is None and time.time() < deadline:
        with suppress(OSError), direct.open(f"{address}/api/health", timeout=5):
            return True
        time.sleep(0.1)
    return False


def _require_reachable(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise FlowRecError(f"the Prefect server at {url} cannot be reached: {describe(error)}")


def _drain() -> None:
    """Sends what Prefect's background threads still hold, while there is a server to take it."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=10)
