"""Registers the three flows as Prefect deployments, and runs them."""

import contextlib
import re
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import Any

import prefect
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from flows.backfill import backfill
from flows.cron import validate_cron
from flows.nightly import nightly
from flows.update import update
from tasks.config.schema import Config
from tasks.progress import say

AT_ONCE = 3  # flow runs


def serve(config: Config, path: Path) -> None:
    """Each run reads the config anew; only the schedules are fixed here."""
    schedule, name = config.schedule, re.sub(r"[/%&><]|\.", "-", config.name)
    validate_cron(schedule.cron)
    zone = schedule.timezone or config.timezone or "UTC"
    shared: dict[str, Any] = {"parameters": {"config": str(path)}, "entrypoint_type": EntrypointType.MODULE_PATH}
    deployments: list[Any] = [
        nightly.to_deployment(name, schedule=Cron(schedule.cron, timezone=zone), paused=False, **shared),
        update.to_deployment(name, interval=timedelta(seconds=schedule.update_every), paused=False, **shared),
        backfill.to_deployment(name, paused=False, **shared),
    ]
    say("Serving, until Ctrl-C:")
    say(f"  flowrec-nightly/{name} at '{schedule.cron}' ({zone})")
    say(f"  flowrec-update/{name} every {schedule.update_every:g} s")
    say(f"  flowrec-backfill/{name} on demand")
    # Runs import from their working folder, where a `flows` of the user's must not be.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        prefect.serve(*deployments, limit=AT_ONCE, print_starting_message=False)
