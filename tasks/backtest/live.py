"""Live accuracy: scores earlier published forecasts against the actuals that a run has."""

from contextlib import suppress
from typing import Any

import numpy as np

from flowrec.metrics import error_sums
from flowrec.structure import id_index
from flowrec.tasks.backtest.selector import summary
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import Version


def score_earlier(prepared: PreparedData, versions: list[Version]) -> list[dict[str, Any]]:
    """For each as-of, the forecast that stood last; unless a run since has already seen its whole horizon."""
    store, width, found = prepared.run.store, prepared.delivered.shape[1], []
    seen, done = -np.inf, set[int]()
    for version in (one for one in reversed(versions) if one.withdrawn_to is None):
        behind, settled = prepared.cutoff - version.cutoff, seen >= version.cutoff + prepared.run.config.horizon
        if version.cutoff not in done and 0 < behind <= width and not settled and (earlier := _read(store, version)):
            forecast = earlier.tables["forecast"][:, :behind]
            rows = id_index(prepared.structure).get_indexer(earlier.ids)
            cells = np.ix_(rows, width - behind + np.arange(forecast.shape[1]))
            actual = np.where((rows < 0)[:, None], np.nan, prepared.delivered[cells])
            metrics = summary(error_sums(forecast, actual, prepared.scale[rows], earlier.tags), list(earlier.tags))
            found.append(
                {"run": version.origin, "as_of": version.as_of, "steps": forecast.shape[1], "metrics": metrics}
                | _expected(store, version, forecast.shape[1])
            )
        done.add(version.cutoff)
        if version.kind != "update" and version.cutoff <= prepared.cutoff:
            seen = max(seen, version.cutoff)
    return found


def _read(store: Store, version: Version) -> Forecasts | None:
    try:
        return read_forecasts(store, version.file("forecast.parquet"))
    except StoreError as error:
        if error.passing:
            raise
        return None  # pruned or damaged


def _expected(store: Store, version: Version, steps: int) -> dict[str, float]:
    """The RMSE of its own backtest over as many steps, and that of the worst window."""
    with suppress(StoreError, KeyError, StopIteration):
        manifest = version.run_manifest(store)
        chosen = manifest["model"], manifest["reconciler"]
        score = next(one for one in manifest["scores"] if (one["model"], one["reconciler"]) == chosen)
        squares = [np.mean(np.array(window[:steps], float) ** 2) for window in score["window_steps"]]
        if squares := [one for one in squares if not np.isnan(one)]:
            return {"backtest_rmse": float(np.sqrt(np.mean(squares))), "worst_rmse": float(np.sqrt(max(squares)))}
    return {}
