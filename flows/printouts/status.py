"""The pipeline's health, for a person to read."""

from typing import Any

from flowrec.flows.printouts.tables import table
from flowrec.tasks.progress import counted
from flowrec.tasks.views.report.numbers import format_number

SECONDS_BY_UNIT = {"day": 86_400, "hour": 3600, "minute": 60}  # the largest first
BYTES_IN_MEGABYTE = 2**20


def status_text(status: dict[str, Any]) -> str:
    """Shows the facts and then the problems of the record that `flowrec status --json` prints."""
    lines = [table(["", ""], _facts(status).items(), text_columns=2), ""]
    lines.append("Unhealthy:" if status["problems"] else "Healthy.")
    lines += [f"{problem['name']}: {problem['message']}" for problem in status["problems"]]
    return "\n".join(lines)


def _facts(status: dict[str, Any]) -> dict[str, str]:
    """Gives a label and a text for each fact. A store that is empty or unreadable has only some of them."""
    facts = {}
    if status.get("version"):
        facts["Standing"] = _standing_text(status["version"])
    for kind, run in status["last_runs"].items():
        facts[f"Last {kind}"] = f"{run['outcome']}, {_ago(run['age_seconds'])}"
    if status.get("events"):
        events = status["events"]
        facts["Events"] = f"{counted(events['waiting_files'], 'file')} waiting, {events['rejected']:,} rejected"
    if "outbox" in status:
        facts["Outbox"] = counted(status["outbox"], "version")
    if status.get("deliveries"):
        places = status["deliveries"]
        delivered_count = sum(place["delivered"] for place in places)
        facts["Delivered"] = f"to {delivered_count} of {counted(len(places), 'place')}"
    if "stranded_flow" in status:
        facts["Stranded flow"] = f"{status['stranded_flow']:,.6g}"
    if status.get("accuracy"):
        facts["Live RMSE"] = _accuracy_text(status["accuracy"])
    if "store_bytes" in status:
        facts["Store"] = f"{status['store_bytes'] / BYTES_IN_MEGABYTE:,.1f} MB"
    return facts


def _standing_text(version: dict[str, Any]) -> str:
    pair = f"{version['model']} × {version['reconciler']}"
    return f"version {version['number']} as of {version['as_of']}, {pair}, published {_ago(version['age_seconds'])}"


def _accuracy_text(accuracy: dict[str, Any]) -> str:
    live = f"{format_number(accuracy['live_rmse'])} over {counted(accuracy['steps'], 'step')} from {accuracy['as_of']}"
    if accuracy["backtest_rmse"] is None:
        return live
    return f"{live}; its backtest had {format_number(accuracy['backtest_rmse'])}"


def _ago(seconds: float) -> str:
    """Gives an age in the largest unit of which it has at least two."""
    for unit, unit_seconds in SECONDS_BY_UNIT.items():
        if seconds >= 2 * unit_seconds:
            return f"{counted(int(seconds // unit_seconds), unit)} ago"
    return f"{counted(int(seconds // 1), 'second')} ago"
