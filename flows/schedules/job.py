"""The process of one scheduled flow run, as `serve` sees it, and how that run ended."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

from prefect.client.schemas.responses import FlowRunResponse

from flowrec.flows.processes.output import last_line
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.health.notify import notify

STOP_SECONDS = 30  # how long a run has to stop before it is killed


@dataclass(frozen=True)
class Ending:
    """How a job ended."""

    state: str  # one of the journal's: done, degraded, held, interrupted or failed
    message: str
    finished: bool  # whether the flow got far enough to note this outcome in the journal itself


class Job:
    """A flow run in a process of its own, which starts at once. `kind` is the flow's, such as `nightly`."""

    def __init__(self, kind: str, flow_run: FlowRunResponse) -> None:
        self.kind = kind
        self.flow_run = flow_run
        self._error_log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-m", "flowrec.flows.processes.flow_run", kind, str(flow_run.id)],
            stdout=subprocess.DEVNULL,
            stderr=self._error_log,
            start_new_session=True,
        )
        self._started_at = time.time()
        self._asked_to_stop_at: float | None = None

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    @property
    def was_asked_to_stop(self) -> bool:
        return self._asked_to_stop_at is not None

    def stop(self) -> None:
        """Interrupts the run at the first call. A call after `STOP_SECONDS` kills it, with all its processes."""
        with suppress(ProcessLookupError):
            if self._asked_to_stop_at is None:
                self._asked_to_stop_at = time.time()
                self._process.send_signal(signal.SIGINT)
            elif time.time() - self._asked_to_stop_at > STOP_SECONDS:
                os.killpg(self._process.pid, signal.SIGKILL)

    def conclude(self, config: Config) -> Ending:
        """Finds out how the process ended. If the flow could not note its outcome, this notes and posts it."""
        with self._error_log:
            last_error = last_line(self._error_log)
        entry = journal.read(config, self.kind)
        is_from_this_run = entry.get("at", 0) > self._started_at
        if is_from_this_run and entry["state"] not in ("running", "interrupted"):
            return Ending(entry["state"], entry["message"], finished=True)

        if self.was_asked_to_stop:
            ending = Ending("interrupted", "", finished=False)
        else:
            ending = Ending("failed", self._cause_of_failure(last_error), finished=False)
        journal.record(config, self.kind, ending.state, ending.message)
        notify(config)
        return ending

    def _cause_of_failure(self, last_error: str) -> str:
        code = self._process.returncode
        if code < 0:
            return f"it was killed by signal {-code}"
        return last_error or f"it exited with {code}"
