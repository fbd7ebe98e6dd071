"""The ranking of model × reconciler pairs: for one run, and across the runs in MLflow."""

from typing import TYPE_CHECKING, Any

from flowrec.flows.printouts.tables import MAX_ROWS, Cell, table
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version, all_versions, standing_version
from flowrec.tasks.views.report.numbers import format_number

if TYPE_CHECKING:
    from flowrec.tasks.tracking.board import Board


def run_text(store: Store, version: Version) -> str:
    """Says how a run went: its best pairs, which one was published and why, and its warnings and failures."""
    manifest = version.manifest(store)
    pair = f"{manifest['model']} × {manifest['reconciler']}"
    lines = _ranking_lines(manifest)
    lines.append("")
    lines.append(f"Published version {version.number} as of {version.as_of}: {pair}; {manifest['reason']}.")
    held_out = manifest["held_out"]
    if held_out:
        errors = f"RMSE {format_number(held_out['rmse'])}, MAE {format_number(held_out['mae'])}"
        lines.append(f"On windows that had no part in their choice: {errors}.")
    lines += _frequency_lines(manifest)
    standing = standing_version(all_versions(store))
    if standing and standing.cutoff > version.cutoff:
        lines.append(
            f"The newer forecast as of {standing.as_of} still stands; `flowrec export --as-of` gives this one."
        )
    lines += [f"warning: {warning}" for warning in manifest.get("warnings", ())]
    lines += [f"Degraded: {failure}" for failure in manifest["failures"]]
    return "\n".join(lines)


def _ranking_lines(manifest: dict[str, Any]) -> list[str]:
    """Lists the best pairs by RMSE. The published pair has a star, and is listed whatever its rank."""
    published_pair = (manifest["model"], manifest["reconciler"])
    ranked = sorted(manifest["scores"], key=lambda score: score["metrics"]["rmse"] or 0)
    rows = []
    for rank, score in enumerate(ranked):
        is_published = (score["model"], score["reconciler"]) == published_pair
        if rank < MAX_ROWS or is_published:
            rows.append(_score_row(score, is_published))
    header = ["", "model", "reconciler", "RMSE", "MAE", "MASE", "incoherence", "ms", "MB"]
    lines = [table(header, rows, text_columns=3)]
    if len(ranked) > len(rows):
        lines.append(f"   and {len(ranked) - len(rows)} more in MLflow")
    return lines


def _score_row(score: dict[str, Any], is_published: bool) -> list[Cell]:
    metrics = score["metrics"]
    seconds = score["seconds"]
    megabytes = score["peak_mb"]
    return [
        "*" if is_published else "",
        score["model"],
        score["reconciler"],
        metrics["rmse"],
        metrics["mae"],
        metrics["mase"],
        f"{score['incoherence']:.0e}",
        None if seconds is None else 1000 * seconds,
        None if megabytes is None else round(megabytes, 1),
    ]


def _frequency_lines(manifest: dict[str, Any]) -> list[str]:
    """Compares reconciling across time with plain summing, at each frequency that was scored."""
    scored = [score for score in manifest.get("frequencies", ()) if score["rmse"] is not None]
    if not scored:
        return []
    rows = [[score["freq"], score["rmse"], score["summed_rmse"]] for score in scored]
    return ["", table(["frequency", "RMSE across time", "by plain summing"], rows, text_columns=1), ""]


def board_text(board: "Board") -> str:
    """Shows each pair's scores across runs, and then what the latest nights published."""
    pair_rows = [
        [
            pair.model,
            pair.reconciler,
            str(pair.runs),
            str(pair.published),
            format_number(100 * pair.above_best, "%"),
            pair.rmse,
            pair.mae,
            pair.mase,
            1000 * pair.runtime_seconds,
            round(pair.peak_memory_mb, 1),
        ]
        for pair in board.pairs.itertuples()
    ]
    pair_header = ["model", "reconciler", "runs", "published", "above best", "RMSE", "MAE", "MASE", "ms", "MB"]
    night_rows = board.nights.tail(MAX_ROWS).to_numpy().tolist()
    night_header = ["as of", "published", "held-out RMSE", "live RMSE", "steps"]
    pairs = table(pair_header, pair_rows, text_columns=2)
    nights = table(night_header, night_rows, text_columns=2)
    return f"{pairs}\n\n{nights}\n"
