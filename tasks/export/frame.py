"""Finds a published version, and lays it out as a long frame with a row for each series and period."""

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
from flowrec.tasks.store.versions import FORECAST, Manifest, Version, all_versions, despite_pruning, standing_version


def find_version(config: Config, as_of: str | None = None) -> Version:
    """Returns the version that stands, or the one that stands for an earlier as-of."""
    store = Store.of(config)
    versions = all_versions(store)
    standing = standing_version(versions)
    if standing is None:
        raise InputError(f"nothing is published in {store} yet; use `flowrec run`")
    if as_of is None:
        return standing

    calendar = read_forecasts(store, standing.file(FORECAST)).calendar
    cutoff = cutoff_of(as_of, calendar, config.read_options(), "--as-of")
    version = standing_version(versions, cutoff)
    if version is None:
        earliest = min(versions, key=lambda published: published.cutoff)
        raise InputError(f"nothing is published as of {as_of}; the earliest version is as of {earliest.as_of}")
    if not version.kept(store):
        raise InputError(f"the version as of {version.as_of} was pruned; `flowrec run --as-of` makes it again")
    if version.cutoff != cutoff:
        say(f"No run has that as-of; this is the last before it, as of {version.as_of}")
    return version


def version_numbered(store: Store, number: int, versions: list[Version] | None = None) -> Version:
    """Returns the version with this number, which must not be pruned. `versions` spares reading the log again."""
    if versions is None:
        versions = all_versions(store)
    version = next((published for published in versions if published.number == number), None)
    if version is None:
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
    """Exports the standing version, or the one of an as-of or a number. `export_version` explains the other options."""
    if as_of is not None and number is not None:
        raise InputError("give an as-of or a version, not both")
    store = Store.of(config)

    def read() -> pd.DataFrame:
        version = find_version(config, as_of) if number is None else version_numbered(store, number)
        manifest = version.manifest(store)
        frame = export_version(store, version, manifest, everything, why, freq)
        if manifest["intervals"] == "stale":
            warn("the intervals are stale: they moved with an update, and the next run samples them anew")
        return frame

    return despite_pruning(store, read)


def export_version(
    store: Store,
    version: Version,
    manifest: Manifest,
    everything: bool = False,
    why: bool = False,
    freq: str | None = None,
) -> pd.DataFrame:
    """Returns a version's forecast and intervals.

    Args:
        manifest: the version's own.
        everything: adds rows for every other model and reconciler that the run scored.
        why: adds columns for the forecast's parts, and for the weights of the models.
        freq: the forecast's own frequency, or a coarser one that `temporal` names.
    """
    published = read_forecasts(store, version.file(FORECAST))
    if freq and not Calendar(freq).has_frequency_of(published.calendar):
        if everything or why:
            raise InputError("--all and --why are for the finest frequency; leave out --freq")
        published = at_frequency(store, version, published, freq)
        if not published.tables["forecast"].size:
            warn(f"no period of {freq} ends within the horizon, so there is no row to export")
    pair = (manifest["model"], manifest["reconciler"])
    frame = as_frame(published, *pair)
    if not (why or everything):
        return frame

    run_manifest = manifest if version.id == version.origin else version.run_manifest(store)
    if why:
        parts = {name: _column(table) for name, table in explain(store, version, published).items()}
        weights = {f"weight:{model}": weight for model, weight in member_weights(run_manifest).items()}
        frame = frame.assign(**parts, **weights)
    if everything:
        frame = _with_other_pairs(store, version, run_manifest, pair, frame)
    return frame


def _with_other_pairs(
    store: Store, version: Version, run_manifest: Manifest, published_pair: tuple[str, str], published: pd.DataFrame
) -> pd.DataFrame:
    """Returns the rows of every model and reconciler, in the order of the run's scores."""
    if version.kind == "update":
        say(f"Only {' × '.join(published_pair)} follows updates; the other rows are as the run left them")
    candidates = read_forecasts(store, version.run_file("all.parquet"))  # a table is named by its score's position
    frames = []
    for position, score in enumerate(run_manifest["scores"]):
        pair = (score["model"], score["reconciler"])
        if pair == published_pair:
            frames.append(published)
        else:
            frames.append(_long_frame(candidates, *pair, {"forecast": candidates.tables[str(position)]}))
    return pd.concat(frames, ignore_index=True)[list(published.columns)]


def as_frame(forecasts: Forecasts, model: str, reconciler: str) -> pd.DataFrame:
    """Lays out forecasts with the export's columns, which do not include the base forecast."""
    tables = {name: table for name, table in forecasts.tables.items() if name != "base"}
    return _long_frame(forecasts, model, reconciler, tables)


def _long_frame(forecasts: Forecasts, model: str, reconciler: str, tables: dict[str, Floats]) -> pd.DataFrame:
    """Makes a column of each (series, steps) table, and labels the rows with the series and times of `forecasts`."""
    series_count, horizon = tables["forecast"].shape
    steps = np.arange(horizon)
    times = forecasts.calendar.labels(forecasts.cutoff + 1 + steps)
    labels = pd.DataFrame(
        {
            "unique_id": np.array(forecasts.ids, dtype=object).repeat(horizon),
            "level": np.array(forecasts.levels, dtype=object).repeat(horizon),
            "ds": times[np.tile(steps, series_count)],
            "model": model,
            "reconciler": reconciler,
        }
    )
    values = pd.DataFrame({name: _column(table) for name, table in tables.items()})
    return pd.concat([labels, values], axis=1)


def _column(table: Floats) -> Floats:
    return table.ravel() + 0.0  # adding zero turns -0.0 into 0.0
