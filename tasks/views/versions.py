"""The list of versions, and how two forecasts differ."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import revoked
from flowrec.tasks.export.frame import numbered
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import all_versions, current

LISTED = ["version", "published", "kind", "as_of", "state", "events"]


def listing(config: Config) -> pd.DataFrame:
    store, rows = Store.of(config), []
    versions = all_versions(store)
    standing, undone = current(versions), revoked([event for one in versions for event in one.events])
    for one in versions:
        state = "withdrawn" if one.withdrawn_to is not None else "kept"
        state = "standing" if one == standing else state if one.kept(store) else "pruned"
        events = [
            (f"revokes {event['event']}" if event["type"] == "revoke" else event["id"])
            + " (revoked)" * (event["id"] in undone)
            for event in one.events
        ]
        published = datetime.strptime(one.id[:15], "%Y%m%dT%H%M%S").replace(tzinfo=UTC)
        rows.append(
            [
                one.number,
                published,
                f"rollback to {one.restores}" if one.restores else one.kind,
                one.as_of,
                state,
                events,
            ]
        )
    return pd.DataFrame(rows, columns=LISTED)


def diff(config: Config, first: int, second: int) -> pd.DataFrame:
    store = Store.of(config)
    before, after = (read_forecasts(store, numbered(store, one).file("forecast.parquet")) for one in (first, second))
    if not shared_periods(before, after):
        raise InputError(f"the versions {first} and {second} forecast no period in common")
    return differences(before, after)


def shared_periods(*forecasts: Forecasts) -> range:
    ends = (one.cutoff + one.tables["forecast"].shape[1] for one in forecasts)
    return range(max(one.cutoff for one in forecasts) + 1, min(ends) + 1)


def differences(before: Forecasts, after: Forecasts) -> pd.DataFrame:
    """A row for each series and shared period that differs. A series that one of them lacks is zero there."""
    periods = np.array(shared_periods(before, after), dtype=int)
    levels = pd.concat([pd.Series(one.levels, one.ids) for one in (after, before)])
    levels = levels[~levels.index.duplicated()]
    old, new = (
        np.where(
            (rows := one.rows(levels.index))[:, None] < 0,
            0.0,
            one.tables["forecast"][rows][:, periods - one.cutoff - 1],
        )
        for one in (before, after)
    )
    rows, steps = np.nonzero(
        np.abs(new - old) > 1e-9 * np.maximum(np.abs(new), np.abs(old)) + 1e-12 * np.abs(new).max(initial=0)
    )
    labels = {
        "unique_id": levels.index[rows],
        "level": levels.to_numpy()[rows],
        "ds": after.calendar.labels(periods)[steps],
    }
    return pd.DataFrame(
        labels | {"before": old[rows, steps], "after": new[rows, steps], "change": (new - old)[rows, steps]}
    )


def largest(changes: pd.DataFrame, most: int) -> pd.DataFrame:
    """The series that differ most, each with its sums over the periods in which it does."""
    own = changes.assign(size=changes["change"].abs()).groupby(["unique_id", "level"], sort=False)
    totals = own[["before", "after", "change", "size"]].sum()
    return totals.nlargest(most, "size").drop(columns="size").reset_index()
