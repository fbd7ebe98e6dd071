"""Live accuracy: scores forecasts that were published earlier against the actuals that a run has."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.metrics import error_sums
from flowrec.structure import id_index
from flowrec.tasks.backtest.scores import summary
from flowrec.tasks.prepare.actuals import Actuals
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import FORECAST, Version


def score_earlier(prepared: PreparedData, actuals: Actuals, versions: list[Version]) -> list[dict[str, Any]]:
    """Returns the manifest's record of each earlier as-of about which this run has new actuals."""
    store = prepared.run.store
    flows = actuals.recent_flows()
    scale = prepared.scale
    records = []
    for version in _open_forecasts(versions, prepared.cutoff, prepared.run.config.horizon):
        periods_since = prepared.cutoff - version.cutoff
        if not 0 < periods_since <= flows.shape[1]:
            continue
        published = _read_if_kept(store, version)
        if not published:
            continue
        forecast = published.tables["forecast"][:, :periods_since]
        steps = forecast.shape[1]
        rows = id_index(prepared.structure).get_indexer(published.ids)
        actual = _flows_of(flows[:, -periods_since:][:, :steps], rows)
        sums = error_sums(forecast, actual, scale[rows], published.rows_by_level)
        metrics = summary(sums, list(published.rows_by_level))
        record = {"run": version.origin, "as_of": version.as_of, "steps": steps, "metrics": metrics}
        records.append(record | _backtest_errors(store, version, steps))
    return records


def _open_forecasts(versions: list[Version], cutoff: int, horizon: int) -> Iterator[Version]:
    """Yields the version that stood last for each as-of, unless a run since then has seen its whole horizon."""
    seen_cutoffs = set()
    scored_up_to = -np.inf  # The latest cutoff of the runs that came after the version in hand.
    for version in reversed(versions):
        if version.withdrawn_to is not None:
            continue
        if version.cutoff not in seen_cutoffs and scored_up_to < version.cutoff + horizon:
            yield version
        seen_cutoffs.add(version.cutoff)
        if version.kind != "update" and version.cutoff <= cutoff:
            scored_up_to = max(scored_up_to, version.cutoff)


def _flows_of(flows: Floats, rows: Ints) -> Floats:
    """Picks these rows, with NaN for a series that the history does not have."""
    return np.where((rows < 0)[:, None], np.nan, flows[rows])


def _read_if_kept(store: Store, version: Version) -> Forecasts | None:
    """Reads a version's forecast, or returns None if it is pruned or damaged."""
    try:
        return read_forecasts(store, version.file(FORECAST))
    except StoreError as error:
        if error.passing:
            raise
        return None


def _backtest_errors(store: Store, version: Version, steps: int) -> dict[str, float]:
    """Returns the RMSE of a version's own backtest over as many steps, and that of its worst window."""
    with suppress(StoreError, KeyError):  # The run may be pruned, or of a release that kept no scores by step.
        manifest = version.run_manifest(store)
        scores = {(score["model"], score["reconciler"]): score for score in manifest["scores"]}
        windows = scores[manifest["model"], manifest["reconciler"]]["window_steps"]
        mean_squares = [np.mean(np.array(rmse_by_step[:steps], float) ** 2) for rmse_by_step in windows]
        known = [mean_square for mean_square in mean_squares if not np.isnan(mean_square)]
        if known:
            return {"backtest_rmse": float(np.sqrt(np.mean(known))), "worst_rmse": float(np.sqrt(max(known)))}
    return {}
