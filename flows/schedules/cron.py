"""Checks a schedule without starting anything."""

import asyncio

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.config.sections import Schedule

USUAL_FIELD_COUNT = 5  # minute, hour, day, month and weekday. An alias such as `@weekly` has fewer.
EVERY_SECOND = ("*", "?", "*/1", "0-59")


def check_schedule(config: Config) -> list[str]:
    """Raises if a cron is wrong, and otherwise returns the notes that `check` shows about the schedule."""
    if not config.services.uses_prefect:
        return ["`services.prefect` is `none`, so `flowrec serve` cannot run, and `schedule` was not checked"]
    validate_crons(config.schedule)
    return []


def validate_crons(schedule: Schedule) -> None:
    """Raises if a cron is invalid or cannot be meant. This imports Prefect, which keeps the settings that it finds."""
    for key, cron in {"cron": schedule.cron, "prune": schedule.prune}.items():
        if cron is None:
            continue
        fault = _fault(cron)
        if fault:
            raise InputError(f"`schedule.{key}` is {cron!r}, which {fault}; '0 2 * * *' is 02:00 daily")


def _fault(cron: str) -> str | None:
    """Says what is wrong with the cron, in words that follow "which"."""
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        return "is no cron expression"
    fields = cron.split()
    if len(fields) > USUAL_FIELD_COUNT and fields[USUAL_FIELD_COUNT] in EVERY_SECOND:
        return "fires every second, since Prefect takes a sixth field for the seconds"
    if len(fields) >= USUAL_FIELD_COUNT and not _ever_fires(cron):
        return "never fires"
    return None


def _ever_fires(cron: str) -> bool:
    from prefect.server.schemas.schedules import CronSchedule

    try:
        return bool(asyncio.run(CronSchedule(cron=cron).get_dates(n=1)))
    except ValueError:  # Prefect searched for a date in vain
        return False
