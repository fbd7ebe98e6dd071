"""Results as plain tables."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from flowrec.tasks.progress import counted
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version, all_versions, current
from flowrec.tasks.views.report.numbers import figure

if TYPE_CHECKING:
    import pandas as pd

    from flowrec.tasks.events.applying import Receipt
    from flowrec.tasks.tracking.board import Board
    from flowrec.tasks.views.whatif import WhatIf

ROWS = 12
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int) -> str:
    """The first `labels` columns are text; the others are numbers. No line is wrapped or cut."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    drawn = Table(box=None, pad_edge=False, show_header=any(header))
    for k, name in enumerate(header):
        drawn.add_column(Text(name), justify="left" if k < labels else "right", no_wrap=True)
    for row in rows:
        drawn.add_row(*(Text(CONTROL.sub(" ", cell) if isinstance(cell, str) else figure(cell)) for cell in row))
    console = Console(width=10**5, force_jupyter=False)
    with console.capture() as captured:
        console.print(drawn)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def leaderboard(store: Store, version: Version) -> str:
    manifest = version.manifest(store)
    chosen, rows = (manifest["model"], manifest["reconciler"]), []
    for rank, score in enumerate(sorted(manifest["scores"], key=lambda score: score["metrics"]["rmse"] or 0)):
        pair = score["model"], score["reconciler"]
        if rank < ROWS or pair == chosen:
            accuracy = [score["metrics"][name] for name in ("rmse", "mae", "mase")]
            costs = [score["seconds"] and 1000 * score["seconds"], score["peak_mb"] and round(score["peak_mb"], 1)]
            rows.append(["*" * (pair == chosen), *pair, *accuracy, f"{score['incoherence']:.0e}", *costs])
    lines = [table(["", "model", "reconciler", "RMSE", "MAE", "MASE", "incoherence", "ms", "MB"], rows, 3)]
    if more := len(manifest["scores"]) - len(rows):
        lines.append(f"   and {more} more in MLflow")
    lines += [
        "",
        f"Published version {version.number} as of {version.as_of}: {' × '.join(chosen)}; {manifest['reason']}.",
    ]
    if held := manifest["held_out"]:
        lines.append(
            f"On windows that had no part in their choice: RMSE {figure(held['rmse'])}, MAE {figure(held['mae'])}."
        )
    if scored := [one for one in manifest.get("frequencies", ()) if one["rmse"] is not None]:
        rows = [[one["freq"], one["rmse"], one["summed_rmse"]] for one in scored]
        lines += ["", table(["frequency", "RMSE across time", "by plain summing"], rows, 1), ""]
    if (standing := current(all_versions(store))) and standing.cutoff > version.cutoff:
        lines.append(
            f"The newer forecast as of {standing.as_of} still stands; `flowrec export --as-of` gives this one."
        )
    lines += [f"warning: {text}" for text in manifest.get("warnings", ())]
    return "\n".join([*lines, *(f"Degraded: {failure}" for failure in manifest["failures"])])


def board(found: "Board") -> str:
    rows = [
        [row.model, row.reconciler, str(row.runs), str(row.published), figure(100 * row.above_best, "%")]
        + [row.rmse, row.mae, row.mase, 1000 * row.runtime_seconds, round(row.peak_memory_mb, 1)]
        for row in found.pairs.itertuples()
    ]
    header = ["model", "reconciler", "runs", "published", "above best", "RMSE", "MAE", "MASE", "ms", "MB"]
    nights = table(
        ["as of", "published", "held-out RMSE", "live RMSE", "steps"], found.nights.tail(ROWS).to_numpy().tolist(), 2
    )
    return f"{table(header, rows, 2)}\n\n{nights}\n"


def update(store: Store, receipt: "Receipt") -> str:
    lines = [f"Already applied, and skipped: {', '.join(receipt.repeats[:20])}"] if receipt.repeats else []
    lines += [f"{name} has been revoked; to apply it again, give it a new id." for name in receipt.revoked[:20]]
    lines += [f"Waits for a file that is still being written: {one.where}: {one.problem}" for one in receipt.held[:20]]
    if not (version := receipt.version):
        return "\n".join([*lines, "No events to apply; nothing was published."])
    manifest = version.manifest(store)
    for action in manifest["actions"]:
        ids, seconds = action["events"], action["seconds"]
        names = ", ".join(ids) if len(ids) < 9 else f"{len(ids):,} events"
        size = f"change {figure(action['change'])} (bound {figure(float(action['bound']))})"
        lines.append(f"{names}: {action['action']} in {figure(1000 * seconds)} ms, {size}")
        moves = [[f"  {series}", _signed(move)] for series, move in action["moved"].items()]
        lines += [table(["", ""], moves, 2)] * bool(moves)
    if "routed" in (own := manifest["updates"]) and own["reconciler"] != manifest["reconciler"]:
        source = f"the loss, weights and bounds of {own['reconciler']}"
        lines.append(f"The forecast came from {manifest['reconciler']}; updates use {source}.")
    if manifest["intervals"]:
        lines.append("The intervals moved with the forecast, and are stale until the next run.")
    return "\n".join(
        [*lines, f"Published version {version.number} as of {version.as_of}, from version {version.parent}."]
    )


def _signed(value: float) -> str:
    return "+" * (value > 0) + figure(value)


def changes(found: "pd.DataFrame") -> str:
    from flowrec.tasks.views.versions import largest

    if found.empty:
        return "No number differs."
    rows = [[*row[:-1], _signed(row[-1])] for row in largest(found, ROWS).to_numpy().tolist()]
    lead = f"{found['unique_id'].nunique():,} series differ; these most, summed over the periods in which they do:"
    return f"{lead}\n{table(['series', 'level', 'before', 'after', 'change'], rows, 2)}"


def what_if(found: "WhatIf") -> str:
    parts = [changes(found.changes)]
    if found.stranded:
        total, paths = figure(sum(found.stranded.values())), counted(len(found.stranded), "path")
        lead = f"{total} of flow would be stranded, on {paths}:"
        parts.append(f"{lead}\n{table(['path', 'over the horizon'], list(found.stranded.items())[:ROWS], 1)}")
    if len(found.binding):
        rows = found.binding[["name", "dearest", "limit", "periods", "shadow_price"]].to_numpy().tolist()[:ROWS]
        header = ["series or constraint", "dearest at", "limit", "periods", "shadow price"]
        parts.append(f"{counted(len(found.binding), 'limit')} would bind:\n{table(header, rows, 2)}")
    calm = ["No flow would be stranded."] * (not found.stranded) + ["No capacity would bind."] * found.binding.empty
    return "\n\n".join([*parts, " ".join([*calm, "This was a dry run: nothing has changed."])])


def versions(found: "pd.DataFrame") -> str:
    rows = [
        [str(one.version), f"{one.published:%Y-%m-%d %H:%M}", one.kind, one.as_of, one.state]
        + [", ".join(one.events[:4]) + f" and {len(one.events) - 4:,} more" * (len(one.events) > 4)]
        for one in found.itertuples()
    ]
    return (
        table(["version", "published (UTC)", "kind", "as of", "state", "events"], rows, 6)
        if rows
        else "Nothing is published yet."
    )


def _ago(seconds: float) -> str:
    size, unit = next(
        one
        for one in ((86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second"))
        if seconds >= 2 * one[0] or one[0] == 1
    )
    return f"{counted(int(seconds // size), unit)} ago"


def status(record: dict[str, Any]) -> str:
    rows = {}
    if version := record.get("version"):
        pair = f"{version['model']} × {version['reconciler']}"
        rows["Standing"] = (
            f"version {version['number']} as of {version['as_of']}, {pair}, published {_ago(version['age_seconds'])}"
        )
    for kind, run in record["last_runs"].items():
        rows[f"Last {kind}"] = f"{run['outcome']}, {_ago(run['age_seconds'])}"
    if events := record.get("events"):
        rows["Events"] = f"{counted(events['waiting_files'], 'file')} waiting, {events['rejected']:,} rejected"
    if "outbox" in record:
        rows["Outbox"] = counted(record["outbox"], "version")
    if places := record.get("deliveries"):
        rows["Delivered"] = f"to {sum(one['delivered'] for one in places)} of {counted(len(places), 'place')}"
    if "stranded_flow" in record:
        rows["Stranded flow"] = f"{record['stranded_flow']:,.6g}"
    if score := record.get("accuracy"):
        rows["Live RMSE"] = f"{figure(score['live_rmse'])} over {counted(score['steps'], 'step')} from {score['as_of']}"
        rows["Live RMSE"] += (
            "" if score["backtest_rmse"] is None else f"; its backtest had {figure(score['backtest_rmse'])}"
        )
    if "store_bytes" in record:
        rows["Store"] = f"{record['store_bytes'] / 2**20:,.1f} MB"
    verdict = [f"{one['name']}: {one['message']}" for one in record["problems"]]
    return "\n".join([table(["", ""], rows.items(), 2), "", "Unhealthy:" if verdict else "Healthy.", *verdict])
