"""Asks Prefect which flow runs are due, and runs them.

Prefect has a runner of its own, but that gives up after five minutes without its server, and then runs all that it
missed at once.
"""

import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path

from prefect import get_client, states
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import State
from prefect.client.schemas.responses import FlowRunResponse, OrchestrationResult, SetStateStatus
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

from flowrec.errors import FlowRecError
from flowrec.flows.processes.interpreter import STOP_SIGNALS
from flowrec.flows.schedules.deployments import register_deployments
from flowrec.flows.schedules.job import Ending, Job
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import LOGGER, say, warn
from flowrec.tasks.secrets import describe_error, redact

AUTO_SCHEDULED = "auto-scheduled"  # Prefect's tag for a run that a schedule made, and that no person asked for
JOB_CHECK_SECONDS = 0.2  # how often the runner looks for jobs that have ended
SHUTDOWN_CHECK_SECONDS = 0.1  # likewise while it waits for them to stop
MAX_ERROR_CHARACTERS = 200


def run_schedules(config: Config, config_path: Path, restart_server_if_dead: Callable[[], None]) -> None:
    """Registers the deployments, and runs them until it is interrupted.

    Each run reads the config anew; only the schedules are fixed here.
    """
    _remove_prefects_log_handlers()
    runner = Runner(config, config_path, restart_server_if_dead)
    descriptions = [deployment.description for deployment in runner.deployments]
    say("\n  ".join(["Serving, until Ctrl-C:", *descriptions]))
    poll_seconds = get_current_settings().runner.poll_frequency
    try:
        while True:
            runner.poll()
            runner.watch_jobs(poll_seconds)
    except KeyboardInterrupt:
        say("Stopping")
    finally:
        runner.shut_down()


def _remove_prefects_log_handlers() -> None:
    """Prefect adds a handler that sends the log to the current flow run, but this process is none."""
    for handler in list(LOGGER.handlers):
        if type(handler).__module__.startswith("prefect."):
            LOGGER.removeHandler(handler)


@dataclass
class EndedRun:
    """A run whose process has ended, and whose final state Prefect may not know yet."""

    kind: str
    flow_run: FlowRunResponse
    state: State
    repeat: bool  # whether it must run again, because an outage of Prefect cut it short


class Runner:
    """Runs one project's deployments, at most one run of each at a time, and waits out Prefect's outages."""

    def __init__(self, config: Config, config_path: Path, restart_server_if_dead: Callable[[], None]) -> None:
        self.config = config
        self.config_path = config_path
        self.restart_server_if_dead = restart_server_if_dead
        # A config that is read later finds the address of our own server in the environment, and so cannot tell.
        self.server_is_shared = bool(config.services.prefect_url)
        self.server_is_down = False
        self.deployments = register_deployments(config, config_path)
        self.jobs: dict[str, Job] = {}  # by the flow's kind
        self.ended_runs: list[EndedRun] = []

    def poll(self) -> None:
        """Tells Prefect which runs have ended, and starts those that are due. It never raises for an outage."""
        try:
            with get_client(sync_client=True) as client:
                if self.server_is_down:
                    self._reconnect(client)
                self._report_ended_runs(client)
                self._stop_cancelled_jobs(client)
                self._start_due_runs(client)
        except Exception as error:  # the client passes on whatever its transport raises
            if not self.server_is_down:
                cause = describe_error(error)[:MAX_ERROR_CHARACTERS]
                warn(f"Prefect cannot be reached, and runs wait until it is back ({cause})")
            self.server_is_down = True
            with suppress(FlowRecError):
                self.restart_server_if_dead()
        else:
            if self.server_is_down:
                say("Prefect is back")
            self.server_is_down = False

    def watch_jobs(self, seconds: float) -> None:
        """Waits for that long, or until a job has ended that Prefect can be told of."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            if self.ended_runs and not self.server_is_down:
                return
            time.sleep(JOB_CHECK_SECONDS)
            self._collect_ended_jobs()

    def shut_down(self) -> None:
        """Stops all jobs, and tells Prefect if it can be reached. Further signals do not interrupt this."""
        for stop_signal in STOP_SIGNALS:
            signal.signal(stop_signal, signal.SIG_IGN)
        while self.jobs:
            for job in self.jobs.values():
                job.stop()
            time.sleep(SHUTDOWN_CHECK_SECONDS)
            self._collect_ended_jobs()
        if self.server_is_down:
            return
        with suppress(Exception), get_client(sync_client=True) as client:
            self._report_ended_runs(client)
            # A shared server would go on scheduling for nobody. Our own stops too, and keeps the runs that it had
            # scheduled, so that the next start can make up for what was missed.
            if self.server_is_shared:
                for deployment in self.deployments:
                    client.pause_deployment(deployment.id)

    def _reconnect(self, client: SyncPrefectClient) -> None:
        """Raises if the server is still down. If it is back with an empty database, the deployments are made anew."""
        error = client.api_healthcheck()
        if error:
            raise error
        try:
            for deployment in self.deployments:
                client.read_deployment(deployment.id)
        except ObjectNotFound:
            self.deployments = register_deployments(self.config, self.config_path)

    def _report_ended_runs(self, client: SyncPrefectClient) -> None:
        """A run stays on the list until all about it has been told, so that an outage midway loses nothing."""
        while self.ended_runs:
            ended = self.ended_runs[0]
            with suppress(ObjectNotFound):
                state = client.read_flow_run(ended.flow_run.id).state
                if not (state and state.is_final()):
                    client.set_flow_run_state(ended.flow_run.id, ended.state, force=True)
            if ended.repeat:
                deployment = next(deployment for deployment in self.deployments if deployment.kind == ended.kind)
                client.create_flow_run_from_deployment(deployment.id, parameters=ended.flow_run.parameters)
            self.ended_runs.pop(0)

    def _stop_cancelled_jobs(self, client: SyncPrefectClient) -> None:
        for job in self.jobs.values():
            if job.was_asked_to_stop or _is_being_cancelled(client, job.flow_run):
                job.stop()

    def _start_due_runs(self, client: SyncPrefectClient) -> None:
        deployment_ids = [deployment.id for deployment in self.deployments]
        all_due = client.get_scheduled_flow_runs_for_deployments(deployment_ids, datetime.now(UTC))
        for deployment in self.deployments:
            due = [flow_run for flow_run in all_due if flow_run.deployment_id == deployment.id]
            due.sort(key=attrgetter("expected_start_time"))
            due = _skip_superseded_runs(client, deployment.kind, due)
            if due and deployment.kind not in self.jobs:
                self._start(client, deployment.kind, due[0])

    def _start(self, client: SyncPrefectClient, kind: str, flow_run: FlowRunResponse) -> None:
        project_has_moved = flow_run.parameters.get("config") != str(self.config_path)
        if AUTO_SCHEDULED in flow_run.tags and project_has_moved:
            client.update_flow_run(flow_run.id, parameters={"config": str(self.config_path)})
        answer: OrchestrationResult = client.set_flow_run_state(flow_run.id, states.Pending())
        # Prefect refuses if another `serve` has taken this run, or is busy with another of the same deployment.
        if answer.status == SetStateStatus.ACCEPT:
            self.jobs[kind] = Job(kind, flow_run)

    def _collect_ended_jobs(self) -> None:
        """Logs one line for each job that has ended, and queues its final state for Prefect."""
        for job in [job for job in self.jobs.values() if job.has_ended]:
            del self.jobs[job.kind]
            with suppress(FlowRecError):  # the last config that was valid stays in use
                self.config = load_config(self.config_path)
            ending = job.conclude(self.config)
            was_cut_short = not ending.finished and not job.was_asked_to_stop
            # An update needs no repeat, since the next pass over the inbox does its work.
            repeat = was_cut_short and job.kind != "update" and not _prefect_is_reachable()
            _log_line(job.kind, f"{ending.state}: {ending.message}" if ending.message else ending.state)
            self.ended_runs.append(EndedRun(job.kind, job.flow_run, _final_state(ending), repeat))


def _skip_superseded_runs(client: SyncPrefectClient, kind: str, due: list[FlowRunResponse]) -> list[FlowRunResponse]:
    """Cancels all but the newest of the runs that a schedule made, and returns the rest. `due` has the oldest first."""
    scheduled = [flow_run for flow_run in due if AUTO_SCHEDULED in flow_run.tags]
    superseded = scheduled[:-1]
    for flow_run in superseded:
        skipped: State = states.Cancelled(name="Skipped", message="a later run is due")
        client.set_flow_run_state(flow_run.id, skipped, force=True)
    if superseded and kind != "update":
        _log_line(kind, f"skipped {len(superseded):,} of the runs that were missed; the newest stands for them")
    superseded_ids = {flow_run.id for flow_run in superseded}
    return [flow_run for flow_run in due if flow_run.id not in superseded_ids]


def _is_being_cancelled(client: SyncPrefectClient, flow_run: FlowRunResponse) -> bool:
    """Whether someone has cancelled the run through Prefect."""
    try:
        state = client.read_flow_run(flow_run.id).state
    except ObjectNotFound:
        return False
    return state is not None and state.is_cancelling()


def _final_state(ending: Ending) -> State:
    """Gives the state that Prefect is told, in case the flow could not set its own."""
    message = redact(ending.message)
    if ending.state == "interrupted":
        return states.Cancelled(message=message)
    if ending.state in ("done", "degraded"):
        return states.Completed(message=message)
    return states.Crashed(message=message)


def _prefect_is_reachable() -> bool:
    with suppress(Exception), get_client(sync_client=True) as client:
        return client.api_healthcheck() is None
    return False


def _log_line(kind: str, text: str) -> None:
    """Logs the text on a single line, after the local time and the flow's kind."""
    now = datetime.now().astimezone().isoformat(" ", "seconds")
    say(f"{now} {kind} {' '.join(text.split())}")
