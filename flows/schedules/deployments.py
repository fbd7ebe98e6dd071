"""Registers the flows with Prefect as deployments, each with its schedule."""

import re
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import cast
from uuid import UUID

from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from flowrec.flows.backfill import backfill
from flowrec.flows.nightly import nightly
from flowrec.flows.prune import prune
from flowrec.flows.update import update
from flowrec.tasks.config.schema import Config

# Prefect refuses the first five in a name, and cuts off an ending such as `.py`.
UNFIT_FOR_A_NAME = re.compile(r"[/%&><.]")


@dataclass(frozen=True)
class Deployment:
    """A flow as Prefect has it registered for one project."""

    id: UUID
    kind: str  # nightly, update, backfill or prune
    description: str  # its full name and when it runs, for the user


def register_deployments(config: Config, config_path: Path) -> list[Deployment]:
    """Creates the project's deployments. Those that exist under the same name are updated, and keep their id."""
    name = UNFIT_FOR_A_NAME.sub("-", config.name)
    schedule = config.schedule
    zone = schedule.timezone or config.timezone or "UTC"

    def register(flow: Flow, when: str, cron: Schedule | None = None, interval: timedelta | None = None) -> Deployment:
        definition = flow.to_deployment(
            name,
            schedule=cron,
            interval=interval,
            paused=False,
            concurrency_limit=1,
            parameters={"config": str(config_path)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        # Prefect's annotations also allow for the coroutines that these calls return in asynchronous code.
        deployment_id = cast(UUID, cast(RunnerDeployment, definition).apply())
        return Deployment(deployment_id, flow.fn.__name__, f"{flow.name}/{name} {when}")

    deployments = [
        register(nightly, f"at '{schedule.cron}' ({zone})", cron=Cron(schedule.cron, timezone=zone)),
        register(update, f"every {schedule.update_every:g} s", interval=timedelta(seconds=schedule.update_every)),
        register(backfill, "on demand"),
    ]
    if schedule.prune:
        deployments.append(register(prune, f"at '{schedule.prune}'", cron=Cron(schedule.prune, timezone=zone)))
    return deployments
