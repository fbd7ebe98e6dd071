"""Registers the flows as Prefect deployments, and runs them when they are due.

Prefect's own runner gives up after five minutes without its server, and runs all that it missed at once.
"""

import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any
from uuid import UUID

from prefect import get_client, states
from prefect.client.schemas.responses import SetStateStatus
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from flowrec.errors import FlowRecError
from flowrec.flows.backfill import backfill
from flowrec.flows.nightly import nightly
from flowrec.flows.prune import prune
from flowrec.flows.update import update
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.health.notify import notify
from flowrec.tasks.progress import LOGGER, say, warn
from flowrec.tasks.secrets import describe, redact

GRACE = 30  # seconds that a run has to stop before it is killed


@dataclass
class Job:
    run: Any
    process: subprocess.Popen[bytes]
    errors: IO[bytes]
    started: float = field(default_factory=time.time)
    stopped: float | None = None  # when it was asked to

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            if self.stopped is None:
                self.stopped = time.time()
                self.process.send_signal(signal.SIGINT)
            elif time.time() - self.stopped > GRACE:
                os.killpg(self.process.pid, signal.SIGKILL)


@dataclass
class Server:
    """At most one run of each flow at a time."""

    config: Config
    path: Path
    revive: Callable[[], None]
    deployments: dict[UUID, str] = field(default_factory=dict)
    jobs: dict[str, Job] = field(default_factory=dict)
    ended: list[tuple[str, Any, Any]] = field(default_factory=list)  # with the state that Prefect may not know yet
    again: set[str] = field(default_factory=set)  # flows whose run an outage cut short
    down: bool = False

    @property
    def zone(self) -> str:
        return self.config.schedule.timezone or self.config.timezone or "UTC"

    def register(self) -> list[str]:
        schedule, name = self.config.schedule, re.sub(r"[/%&><]|\.", "-", self.config.name)
        plans: list[tuple[Any, dict[str, Any], str]] = [
            (nightly, {"schedule": Cron(schedule.cron, timezone=self.zone)}, f"at '{schedule.cron}' ({self.zone})"),
            (update, {"interval": timedelta(seconds=schedule.update_every)}, f"every {schedule.update_every:g} s"),
            (backfill, {}, "on demand"),
        ]
        if schedule.prune:
            plans.append((prune, {"schedule": Cron(schedule.prune, timezone=self.zone)}, f"at '{schedule.prune}'"))
        shared = {
            "parameters": {"config": str(self.path)},
            "entrypoint_type": EntrypointType.MODULE_PATH,
            "paused": False,
        }
        self.deployments = {
            flow.to_deployment(name, concurrency_limit=1, **when, **shared).apply(): flow.fn.__name__
            for flow, when, _ in plans
        }
        return [f"{flow.name}/{name} {text}" for flow, _, text in plans]

    def poll(self) -> None:
        try:
            with get_client(sync_client=True) as client:
                if self.down:
                    if error := client.api_healthcheck():
                        raise error
                    self._restore(client)
                self._settle(client)
                self._start_due(client)
        except Exception as error:  # the client passes on whatever its transport raises
            if not self.down:
                warn(f"Prefect cannot be reached, and runs wait until it is back ({describe(error)[:200]})")
            self.down = True
            with suppress(FlowRecError):
                self.revive()
        else:
            if self.down:
                say("Prefect is back")
            self.down = False

    def _restore(self, client: Any) -> None:
        """It may have come back with an empty database."""
        try:
            for one in self.deployments:
                client.read_deployment(one)
        except ObjectNotFound:
            self.register()

    def _settle(self, client: Any) -> None:
        for kind, run, state in list(self.ended):
            with suppress(ObjectNotFound):
                if not client.read_flow_run(run.id).state.is_final():
                    client.set_flow_run_state(run.id, state, force=True)
            if kind in self.again:
                deployment = next(one for one, name in self.deployments.items() if name == kind)
                client.create_flow_run_from_deployment(deployment, parameters=run.parameters)
                self.again.discard(kind)
            self.ended.pop(0)
        for job in self.jobs.values():
            with suppress(ObjectNotFound):
                if job.stopped or client.read_flow_run(job.run.id).state.is_cancelling():
                    job.stop()

    def _start_due(self, client: Any) -> None:
        due = client.get_scheduled_flow_runs_for_deployments(list(self.deployments), datetime.now(UTC))
        for deployment, kind in self.deployments.items():
            runs = sorted(
                (run for run in due if run.deployment_id == deployment), key=lambda run: run.expected_start_time
            )
            timed = [run for run in runs if "auto-scheduled" in run.tags]
            for run in timed[:-1]:
                client.set_flow_run_state(
                    run.id, states.Cancelled(name="Skipped", message="a later run is due"), force=True
                )
                runs.remove(run)
            if len(timed) > 1 and kind != "update":
                _line(kind, f"skipped {len(timed) - 1:,} of the runs that were missed; the newest stands for them")
            if runs and kind not in self.jobs:
                self._start(client, kind, runs[0])

    def _start(self, client: Any, kind: str, run: Any) -> None:
        if "auto-scheduled" in run.tags and run.parameters.get("config") != str(self.path):  # the project has moved
            client.update_flow_run(run.id, parameters={"config": str(self.path)})
        answer = client.set_flow_run_state(run.id, states.Pending())
        if answer.status == SetStateStatus.ACCEPT:  # or else another server has it, or has its slot
            errors = tempfile.TemporaryFile()  # noqa: SIM115
            command = [sys.executable, "-m", "flowrec.flows.processes.flow_run", kind, str(run.id)]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, start_new_session=True)
            self.jobs[kind] = Job(run, process, errors)

    def collect(self) -> None:
        """One line for each run that has ended. One that could not note its own outcome has it noted here."""
        for kind, job in [(kind, job) for kind, job in self.jobs.items() if job.process.poll() is not None]:
            del self.jobs[kind]
            with suppress(FlowRecError):
                self.config = load_config(self.path)
            with job.errors:
                job.errors.seek(0)
                last = job.errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            own = journal.read(self.config, kind)
            finished = own.get("at", 0) > job.started and own["state"] not in ("running", "interrupted")
            if not finished:
                code = job.process.returncode
                cause = f"it was killed by signal {-code}" if code < 0 else last or f"it exited with {code}"
                own = {"state": "interrupted", "message": ""} if job.stopped else {"state": "failed", "message": cause}
                journal.record(self.config, kind, own["state"], own["message"])
                notify(self.config)
            if not finished and not job.stopped and kind != "update" and not _reachable():
                self.again.add(kind)
            _line(kind, ": ".join(filter(None, [own["state"], own["message"]])))
            good = own["state"] in ("done", "degraded")
            make = states.Cancelled if job.stopped and not finished else states.Completed if good else states.Crashed
            self.ended.append((kind, job.run, make(message=redact(own["message"]))))

    def shut_down(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        while self.jobs:
            for job in self.jobs.values():
                job.stop()
            time.sleep(0.1)
            self.collect()
        with suppress(Exception), get_client(sync_client=True) as client:
            if not self.down:
                self._settle(client)
                # A shared server would go on scheduling for nobody. Our own stops too, and keeps what was missed.
                for deployment in self.deployments if self.config.services.prefect else ():
                    client.pause_deployment(deployment)


def _reachable() -> bool:
    with suppress(Exception), get_client(sync_client=True) as client:
        return client.api_healthcheck() is None
    return False


def _line(kind: str, text: str) -> None:
    say(f"{datetime.now().astimezone().isoformat(' ', 'seconds')} {kind} {' '.join(text.split())}")


def serve(config: Config, path: Path, revive: Callable[[], None]) -> None:
    """Each run reads the config anew; only the schedules are fixed here. `revive` restarts a server of our own."""
    for handler in [one for one in LOGGER.handlers if type(one) is not logging.StreamHandler]:
        LOGGER.removeHandler(handler)  # Prefect's, which is for flow runs
    server, pause = Server(config, path, revive), get_current_settings().runner.poll_frequency
    say("\n  ".join(["Serving, until Ctrl-C:", *server.register()]))
    try:
        while True:
            server.poll()
            until = time.monotonic() + pause
            while time.monotonic() < until and not (server.ended and not server.down):
                time.sleep(0.2)
                server.collect()
    except KeyboardInterrupt:
        say("Stopping")
    finally:
        server.shut_down()
