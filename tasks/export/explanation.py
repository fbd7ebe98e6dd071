"""Why each published number is what it is."""

from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import EFFECTS, Forecasts, read_forecasts
from flowrec.tasks.store.versions import Version


def explain(store: Store, version: Version, now: Forecasts) -> dict[str, Floats]:
    """Series × step, for `now`, which is the version's forecast.

    `ordinary`, `holidays`, `regressors` and `events` add up to `base`, and that and `adjustment` to the forecast.
    """
    base = now.tables["base"]
    parts = dict.fromkeys(("ordinary", "holidays", "regressors"), np.zeros_like(base))
    if store.exists(version.run_file(EFFECTS)):
        stored = read_forecasts(store, version.run_file(EFFECTS))
        rows = stored.rows(now.ids)
        parts = {name: stored.tables[name][rows] * (rows >= 0)[:, None] for name in parts}
        if "across_time" in stored.tables:  # that is reconciling too, though events start from its result
            base = base - stored.tables["across_time"][rows] * (rows >= 0)[:, None] * ~_moved_away(base, stored, rows)
    else:  # format 1
        parts["ordinary"] = base
    events = base - sum(parts.values())
    events[np.abs(events) <= 1e-9 * np.abs(base).max()] = 0
    return parts | {"events": events, "base": base, "adjustment": now.tables["forecast"] - base}


def member_weights(manifest: dict[str, Any]) -> dict[str, float]:
    """Of the models in the published one; none for a median."""
    members = [one["model"] for one in manifest["scores"] if one["model"] in manifest["config"]["models"]]
    if manifest["model"] in members:
        return {manifest["model"]: 1.0}
    known = {"blend": manifest.get("weights", {}), "mean": dict.fromkeys(members, 1 / len(set(members)))}
    return dict(known.get(manifest["model"], {}))


def _moved_away(base: Floats, stored: Forecasts, rows: Ints) -> Mask:
    before = sum(stored.tables.values(), np.zeros(1))[rows]
    return np.asarray((base == 0) & (np.abs(before) > 1e-9 * np.abs(before).max()))
