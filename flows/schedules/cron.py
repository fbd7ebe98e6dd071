"""Checks a schedule without starting anything."""

import asyncio

from flowrec.errors import InputError
from flowrec.tasks.config.sections import Schedule


def validate_crons(schedule: Schedule) -> None:
    """This imports Prefect, which then keeps the settings that it finds."""
    for key, cron in (("cron", schedule.cron), ("prune", schedule.prune)):
        if cron is not None and (fault := _fault(cron)):
            raise InputError(f"`schedule.{key}` is {cron!r}, which {fault}; '0 2 * * *' is 02:00 daily")


def _fault(cron: str) -> str | None:
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        return "is no cron expression"
    fields = cron.lower().split()
    if fields[5:6] in (["*"], ["?"], ["*/1"], ["0-59"]):
        return "fires every second, since Prefect takes a sixth field for the seconds"
    return "never fires" if len(fields) >= 5 and not _ever(cron) else None


def _ever(cron: str) -> bool:
    from prefect.server.schemas.schedules import CronSchedule

    try:
        return bool(asyncio.run(CronSchedule(cron=cron).get_dates(n=1)))
    except ValueError:  # it searched in vain
        return False
