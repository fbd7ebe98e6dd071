"""Results as plain tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tasks.progress import counted
from tasks.report.numbers import figure
from tasks.store.files import Store
from tasks.store.versions import Version, all_versions, current

if TYPE_CHECKING:
    from tasks.events.applying import Receipt
    from tasks.tracking.board import Board

ROWS = 12


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], labels: int) -> str:
    """The first `labels` columns are text; the others are numbers."""
    cells = [list(header), *([cell if isinstance(cell, str) else figure(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        (cell.ljust(widths[k]) if k < labels else cell.rjust(widths[k]) for k, cell in enumerate(row)) for row in cells
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)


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
    lines += [f"Waits for a file that is still being written: {one.where}: {one.problem}" for one in receipt.held[:20]]
    if not (version := receipt.version):
        return "\n".join([*lines, "No events to apply; nothing was published."])
    manifest = version.manifest(store)
    for action in manifest["actions"]:
        ids, seconds = action["events"], action["seconds"]
        names = ", ".join(ids) if len(ids) < 9 else f"{len(ids):,} events"
        size = f"change {figure(action['change'])} (bound {figure(float(action['bound']))})"
        lines.append(f"{names}: {action['action']} in {figure(1000 * seconds)} ms, {size}")
        width = max(map(len, action["moved"]), default=0)
        lines += [f"  {series:{width}}  {'+' * (move > 0)}{figure(move)}" for series, move in action["moved"].items()]
    if "routed" in (own := manifest["updates"]) and own["reconciler"] != manifest["reconciler"]:
        source = f"the loss, weights and bounds of {own['reconciler']}"
        lines.append(f"The forecast came from {manifest['reconciler']}; updates use {source}.")
    if manifest["intervals"]:
        lines.append("The intervals moved with the forecast, and are stale until the next run.")
    return "\n".join(
        [*lines, f"Published version {version.number} as of {version.as_of}, from version {version.parent}."]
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
    return "\n".join(
        [*(f"{name:15}{text}" for name, text in rows.items()), "", "Unhealthy:" if verdict else "Healthy.", *verdict]
    )
