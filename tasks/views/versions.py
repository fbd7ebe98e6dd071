"""The list of versions, and how two forecasts differ."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.event import FiledEvent, revoked_ids
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.export.frame import version_numbered
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import FORECAST, ID_TIME_FORMAT, Version, all_versions, standing_version

LISTING_COLUMNS = ["version", "published", "kind", "as_of", "state", "events"]

# Two numbers count as the same if they differ by no more than the sum of these.
ROUNDING_OF_VALUE = 1e-9  # times the larger of the two
ROUNDING_OF_LARGEST = 1e-12  # times the largest value of the later forecast


def list_versions(config: Config) -> pd.DataFrame:
    """Returns a row for each version, with the columns `LISTING_COLUMNS`."""
    store = Store.of(config)
    versions = all_versions(store)
    standing = standing_version(versions)
    revoked = revoked_ids(ledger(versions))
    rows = []
    for version in versions:
        kind = f"rollback to {version.restores}" if version.restores else version.kind
        state = "standing" if version == standing else _state_of(store, version)
        events = [_label(filed, revoked) for filed in ledger([version])]
        rows.append([version.number, _published_at(version), kind, version.as_of, state, events])
    return pd.DataFrame(rows, columns=LISTING_COLUMNS)


def _state_of(store: Store, version: Version) -> str:
    if not version.kept(store):
        return "pruned"
    return "kept" if version.withdrawn_to is None else "withdrawn"


def _label(filed: FiledEvent, revoked: set[str]) -> str:
    label = f"revokes {filed.event.revokes}" if filed.event.revokes else filed.id
    return f"{label} (revoked)" if filed.id in revoked else label


def _published_at(version: Version) -> datetime:
    """A version's id begins with the time at which it was made."""
    timestamp = version.id.partition("-")[0]
    return datetime.strptime(timestamp, ID_TIME_FORMAT).replace(tzinfo=UTC)


def diff(config: Config, first: int, second: int) -> pd.DataFrame:
    """Returns the `differences` between the forecasts of two versions, given by their numbers."""
    store = Store.of(config)
    before = read_forecasts(store, version_numbered(store, first).file(FORECAST))
    after = read_forecasts(store, version_numbered(store, second).file(FORECAST))
    if not shared_periods(before, after):
        raise InputError(f"the versions {first} and {second} forecast no period in common")
    return differences(before, after)


def shared_periods(*forecasts: Forecasts) -> range:
    """Returns the periods that all of them forecast."""
    first = max(forecast.cutoff + 1 for forecast in forecasts)
    last = min(forecast.cutoff + forecast.tables["forecast"].shape[1] for forecast in forecasts)
    return range(first, last + 1)


def differences(before: Forecasts, after: Forecasts) -> pd.DataFrame:
    """Returns a row for each series and shared period that differs. A series that one of them lacks is zero there.

    The columns are `unique_id`, `level`, `ds`, `before`, `after` and `change`.
    """
    periods = np.array(shared_periods(before, after), dtype=int)
    levels = pd.concat([pd.Series(after.levels, after.ids), pd.Series(before.levels, before.ids)])
    levels = levels[~levels.index.duplicated()]
    old = _values_of(before, levels.index, periods)
    new = _values_of(after, levels.index, periods)
    rounding = ROUNDING_OF_VALUE * np.maximum(np.abs(new), np.abs(old)) + ROUNDING_OF_LARGEST * np.abs(new).max(
        initial=0
    )
    rows, steps = np.nonzero(np.abs(new - old) > rounding)
    columns = {
        "unique_id": levels.index[rows],
        "level": levels.to_numpy()[rows],
        "ds": after.calendar.labels(periods)[steps],
        "before": old[rows, steps],
        "after": new[rows, steps],
        "change": new[rows, steps] - old[rows, steps],
    }
    return pd.DataFrame(columns)


def _values_of(forecasts: Forecasts, ids: pd.Index, periods: Ints) -> Floats:
    """Returns the forecast as `(ids, periods)`, with zeros for a series that it lacks."""
    rows = forecasts.rows(ids)
    values = forecasts.tables["forecast"][rows][:, periods - forecasts.cutoff - 1]
    return np.where(rows[:, None] < 0, 0.0, values)


def largest_differences(changes: pd.DataFrame, most: int) -> pd.DataFrame:
    """Returns the series that differ most in these `differences`, each with its sums over the periods that differ."""
    by_series = changes.assign(size=changes["change"].abs()).groupby(["unique_id", "level"], sort=False)
    totals = by_series[["before", "after", "change", "size"]].sum()
    return totals.nlargest(most, "size").drop(columns="size").reset_index()
