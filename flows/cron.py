"""Checks a schedule without starting anything."""

from flowrec.errors import InputError


def validate_cron(cron: str) -> None:
    """This imports Prefect, which then keeps the settings that it finds."""
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        raise InputError(
            f"`schedule.cron` is {cron!r}, which is no cron expression; '0 2 * * *' is 02:00 daily"
        ) from None
