"""A published version as a long frame."""

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.explanation import explain, member_weights
from flowrec.tasks.export.periods import at_frequency
from flowrec.tasks.ingest.formats.times import cutoff_of
from flowrec.tasks.progress import say, warn
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import Version, all_versions, current, despite_pruning


def find_version(config: Config, as_of: str | None = None) -> Version:
    """The forecast that stands now, or that stood for an earlier as-of."""
    store = Store.of(config)
    versions = all_versions(store)
    if not (latest := current(versions)):
        raise InputError(f"nothing is published in {store} yet; use `flowrec run`")
    if as_of is None:
        return latest
    cutoff = cutoff_of(as_of, read_forecasts(store, latest.file("forecast.parquet")).calendar, config.form(), "--as-of")
    if not (version := current(versions, cutoff)):
        first = min(versions, key=lambda one: one.cutoff).as_of
        raise InputError(f"nothing is published as of {as_of}; the earliest version is as of {first}")
    if not version.kept(store):
        raise InputError(f"the version as of {version.as_of} was pruned; `flowrec run --as-of` makes it again")
    if version.cutoff != cutoff:
        say(f"No run has that as-of; this is the last before it, as of {version.as_of}")
    return version


def numbered(store: Store, number: int, versions: list[Version] | None = None) -> Version:
    versions = all_versions(store) if versions is None else versions
    if not (version := next((one for one in versions if one.number == number), None)):
        raise InputError(f"there is no version {number}; `flowrec versions` lists the {len(versions):,} that there are")
    if not version.kept(store):
        raise InputError(f"version {number} was pruned; `flowrec versions` shows those that are kept")
    return version


def export(
    config: Config,
    as_of: str | None = None,
    everything: bool = False,
    why: bool = False,
    freq: str | None = None,
    number: int | None = None,
) -> pd.DataFrame:
    if as_of is not None and number is not None:
        raise InputError("give an as-of or a version, not both")
    store = Store.of(config)

    def read() -> pd.DataFrame:
        version = find_version(config, as_of) if number is None else numbered(store, number)
        frame = export_version(store, version, everything, why, freq)
        if version.manifest(store)["intervals"] == "stale":
            warn("the intervals are stale: they moved with an update, and the next run samples them anew")
        return frame

    return despite_pruning(store, read)


def export_version(
    store: Store, version: Version, everything: bool = False, why: bool = False, freq: str | None = None
) -> pd.DataFrame:
    manifest, published = version.manifest(store), read_forecasts(store, version.file("forecast.parquet"))
    chosen = manifest["model"], manifest["reconciler"]
    if freq and not Calendar(freq).counts_like(published.calendar):
        if everything or why:
            raise InputError("--all and --why are for the finest frequency; leave out --freq")
        published = at_frequency(store, version, published, freq)
        if not published.tables["forecast"].size:
            warn(f"no period of {freq} ends within the horizon, so there is no row to export")
    own = as_frame(published, *chosen)
    if why:
        weights = {f"weight:{name}": one for name, one in member_weights(version.run_manifest(store)).items()}
        own = own.assign(
            **{name: one.ravel() + 0.0 for name, one in explain(store, version, published).items()}, **weights
        )
    if not everything:
        return own
    if version.kind == "update":
        say(f"Only {' × '.join(chosen)} follows updates; the other rows are as the run left them")
    every, frames = read_forecasts(store, version.run_file("all.parquet")), []
    for number, score in enumerate(version.run_manifest(store)["scores"]):
        pair = score["model"], score["reconciler"]
        frames.append(own if pair == chosen else _frame(every, *pair, {"forecast": every.tables[str(number)]}))
    return pd.concat(frames, ignore_index=True)[list(own)]


def as_frame(forecasts: Forecasts, model: str, reconciler: str) -> pd.DataFrame:
    return _frame(forecasts, model, reconciler, {name: one for name, one in forecasts.tables.items() if name != "base"})


def _frame(forecasts: Forecasts, model: str, reconciler: str, tables: dict[str, Floats]) -> pd.DataFrame:
    count, horizon = tables["forecast"].shape
    times = forecasts.calendar.labels(forecasts.cutoff + 1 + np.arange(horizon))
    labels = {"unique_id": forecasts.ids, "level": forecasts.levels}
    columns = {name: np.array(values, dtype=object).repeat(horizon) for name, values in labels.items()}
    frame = pd.DataFrame(
        {**columns, "ds": times[np.tile(np.arange(horizon), count)], "model": model, "reconciler": reconciler}
    )
    return pd.concat([frame, pd.DataFrame({name: table.ravel() + 0.0 for name, table in tables.items()})], axis=1)
