"""What `flowrec check` reports: how each file was understood, and every problem."""

from flowrec.errors import InputError
from tasks.config.schema import Config
from tasks.ingest import staleness
from tasks.panel import build_panel
from tasks.run import backtest_cutoffs
from tasks.store.files import Store
from tasks.survey import survey


def check(config: Config, cron: bool = True) -> tuple[list[str], list[str]]:
    found = survey(config)
    lines = [*found.notes, *([str(found.structure)] if found.structure else [])]
    if (history := found.history) and found.structure:
        span = f"{history.calendar.text(history.first)} to {history.calendar.text(history.last)}"
        lines.append(f"History: {history.last - history.first + 1:,} periods, {span}; {found.changes}")
        with found.noting():
            lines += [
                f"  {note}" for note in build_panel(config, found.given, history, history.last, found.events).notes
            ]
        lines.append(f"Backtest windows: {len(backtest_cutoffs(config, history.first, history.last))}")
        for text in staleness(config, history):
            (found.problems if config.stale.fail else lines).append(text if config.stale.fail else f"Warning: {text}")
    lines.append(f"Models: {', '.join([*config.models, *config.combined])}")
    lines.append(f"Reconcilers: {', '.join(config.reconcilers)}")
    with found.noting():
        lines.append(f"Store: {Store.of(config)}")
        if cron:
            validate_cron(config.schedule.cron)
    return lines, found.problems


def validate_cron(cron: str) -> None:
    """This imports Prefect, which then keeps the settings that it finds."""
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        raise InputError(
            f"`schedule.cron` is {cron!r}, which is no cron expression; '0 2 * * *' is 02:00 daily"
        ) from None
