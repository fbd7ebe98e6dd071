"""The list of versions, and the differences between two forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from flowrec.flows.printouts.tables import MAX_ROWS, signed, table

if TYPE_CHECKING:
    import pandas as pd

MAX_EVENTS_IN_ROW = 4


def versions_text(versions: "pd.DataFrame") -> str:
    """Shows one row for each published version."""
    if versions.empty:
        return "Nothing is published yet."
    header = ["version", "published (UTC)", "kind", "as of", "state", "events"]
    rows = [
        [str(row.version), f"{row.published:%Y-%m-%d %H:%M}", row.kind, row.as_of, row.state, _first_events(row.events)]
        for row in versions.itertuples()
    ]
    return table(header, rows, text_columns=len(header))


def _first_events(events: Sequence[str]) -> str:
    listed = ", ".join(events[:MAX_EVENTS_IN_ROW])
    if len(events) > MAX_EVENTS_IN_ROW:
        return f"{listed} and {len(events) - MAX_EVENTS_IN_ROW:,} more"
    return listed


def changes_text(changes: "pd.DataFrame") -> str:
    """Shows the series that differ most. `changes` has a row for each series and period that differs."""
    from flowrec.tasks.views.versions import largest_differences

    if changes.empty:
        return "No number differs."
    rows = [
        [series, level, before, after, signed(change)]
        for series, level, before, after, change in largest_differences(changes, MAX_ROWS).to_numpy().tolist()
    ]
    series_count = changes["unique_id"].nunique()
    heading = f"{series_count:,} series differ; these most, summed over the periods in which they do:"
    return heading + "\n" + table(["series", "level", "before", "after", "change"], rows, text_columns=2)
