"""Starts, watches and stops a Prefect server of our own, on loopback. Its program is in `prefect_server`."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Self

from flowrec.errors import FlowRecError
from flowrec.flows.processes.output import last_line

LOOPBACK = "127.0.0.1"
START_SECONDS = 300  # the first start after an install compiles much
STOP_SECONDS = 20  # after this the server is killed
HEALTH_CHECK_TIMEOUT_SECONDS = 5
HEALTH_CHECK_PAUSE_SECONDS = 0.1


class LocalServer:
    """A Prefect server in a child process. It starts at once, and stops at the end of a `with` block.

    Args:
        port: where it listens; 0 takes any port that is free.
        folder: where it keeps its records. Without one it keeps none, and has no UI.
    """

    def __init__(self, port: int = 0, folder: Path | None = None) -> None:
        self._port = port
        self._folder = folder
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._log:
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=STOP_SECONDS)  # this closes its input, which tells it to end
            self._process.kill()

    @property
    def address(self) -> str:
        return f"http://{LOOPBACK}:{self._port}"

    @property
    def api_url(self) -> str:
        return f"{self.address}/api"

    def wait_until_ready(self) -> None:
        """Raises if the server ends, or does not answer in time."""
        _bypass_proxy_for_loopback()
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.time() + START_SECONDS
        while self._is_running() and time.time() < deadline:
            with suppress(OSError), without_proxy.open(f"{self.api_url}/health", timeout=HEALTH_CHECK_TIMEOUT_SECONDS):
                return
            time.sleep(HEALTH_CHECK_PAUSE_SECONDS)
        raise FlowRecError(f"the local Prefect server did not start: {last_line(self._log)}")

    def restart_if_dead(self) -> None:
        """Starts the server anew on the same port, if its process has ended."""
        if not self._is_running():
            self._start()
            self.wait_until_ready()

    def _is_running(self) -> bool:
        return self._process.poll() is None

    def _start(self) -> None:
        """Opens the socket here and hands it on, so that the port is known before the server is up."""
        with _listen(self._port) as listener:
            self._port = listener.getsockname()[1]
            command = [sys.executable, "-m", "flowrec.flows.processes.prefect_server", str(listener.fileno())]
            if self._folder:
                command.append(str(self._folder))
            # The server ends when this end of its input closes, so even a command that is killed takes it along.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=self._log,
                stderr=self._log,
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise FlowRecError(f"port {port} is taken ({error.strerror}); set `schedule.port`, or name a server") from None


def _bypass_proxy_for_loopback() -> None:
    """Keeps Prefect's client, here and in child processes, from sending its requests to the user's proxy."""
    for name in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(name)
        os.environ[name] = f"{hosts},{LOOPBACK}" if hosts else LOOPBACK
