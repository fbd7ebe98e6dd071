"""Explains why each published number is what it is."""

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import EFFECTS, Forecasts, read_forecasts
from flowrec.tasks.store.versions import Manifest, Version

MODEL_PARTS = ("ordinary", "holidays", "regressors")  # A run stores these parts of its base forecast.
ROUNDING_SHARE = 1e-9  # An amount below this share of the largest is rounding error.


def explain(store: Store, version: Version, published: Forecasts) -> dict[str, Floats]:
    """Splits the version's forecast, `published`, into parts of shape (series, steps).

    `ordinary`, `holidays`, `regressors` and `events` add up to `base`, and that and `adjustment` to the forecast.
    """
    base = published.tables["base"]
    if store.exists(version.run_file(EFFECTS)):
        effects = read_forecasts(store, version.run_file(EFFECTS))
        rows = effects.rows(published.ids)
        in_run = (rows >= 0)[:, None]  # an update may have added series
        parts = {name: effects.tables[name][rows] * in_run for name in MODEL_PARTS}
        if "across_time" in effects.tables:
            # The stored base is reconciled across time, as events start from that. It counts as adjustment here.
            base = base - effects.tables["across_time"][rows] * in_run * ~_emptied_by_events(base, effects, rows)
    else:  # a run of format 1 stored no effects
        zeros = np.zeros_like(base)
        parts = {"ordinary": base, "holidays": zeros, "regressors": zeros}
    events = base - sum(parts.values())
    events[np.abs(events) <= ROUNDING_SHARE * np.abs(base).max()] = 0
    return parts | {"events": events, "base": base, "adjustment": published.tables["forecast"] - base}


def _emptied_by_events(base: Floats, effects: Forecasts, rows: Ints) -> Mask:
    """Marks where the base forecast is zero although the run's effects add up to something."""
    sizes_before_events = np.abs(sum(effects.tables.values(), np.zeros(1))[rows])
    return np.asarray((base == 0) & (sizes_before_events > ROUNDING_SHARE * sizes_before_events.max()))


def member_weights(run_manifest: Manifest) -> dict[str, float]:
    """Returns each model's weight in the published model. A median has no weights."""
    published_model = run_manifest["model"]
    configured_models = run_manifest["config"]["models"]
    members = dict.fromkeys(score["model"] for score in run_manifest["scores"] if score["model"] in configured_models)
    if published_model in members:
        return {published_model: 1.0}
    if published_model == "blend":
        return dict(run_manifest.get("weights", {}))
    if published_model == "mean":
        return dict.fromkeys(members, 1 / len(members))
    return {}
