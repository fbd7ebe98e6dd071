"""When each path was closed: as the timeline says, and for longer where the history plainly shows it.

An event may be filed late and without a date, and a feed may stay empty for a while after a restore.
"""

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.network import Network
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.prepare.gaps import ended_after
from flowrec.tasks.prepare.path_flows import PathFlows, has_flow
from flowrec.tasks.prepare.streaks import leading_streak, longest_streak, trailing_streak
from flowrec.updates.topology import place_id

MAX_SILENCE_CHANCE = 0.05  # a silence that would be rarer than this is taken for a closure's doing
SILENCE_LOOKBACK = 4  # times `config.enough_periods`: the earlier periods with which a silence is compared


def mark_closed_periods(config: Config, network: Network, timeline: Timeline, first: int, flows: PathFlows) -> None:
    """Sets `flows.closed`. `first` is the history's first period."""
    period_count = flows.values.shape[1]
    for place in timeline.ever_closed:
        # The period after the cutoff is included, because a closure that is filed for it may have begun earlier.
        filed = timeline.closed(place, first, period_count + 1)
        undone_columns = [time - first for time in timeline.undone.get(place, ()) if 0 < time - first <= period_count]
        row = network.find([place_id(place)])[0]
        if row >= 0 and (filed.any() or undone_columns):
            positions = flows.positions_of(network.A[row].indices)
            closed = _extend_closures(config, filed, undone_columns, flows.values[positions])
            flows.closed[positions] |= closed[:period_count]


def _extend_closures(config: Config, filed: Mask, undone_columns: list[int], values: Floats) -> Mask:
    """Extends a place's closures back over an unusual silence, and forwards over empty cells.

    Args:
        filed: `(periods + 1,)`, when the timeline has the place closed.
        undone_columns: When it was closed and restored at once. Both events may have been filed late.
        values: `(paths, periods)`, the history of the paths that use the place.
    """
    silent = ~has_flow(values, axis=0)
    silent_and_empty = silent & np.isnan(values).any(axis=0)
    switch_columns = np.flatnonzero(filed[1:] != filed[:-1]) + 1
    closed = filed.copy()
    for column in sorted({*switch_columns.tolist(), *undone_columns}):
        reopens = filed[column - 1]
        if reopens:
            length = leading_streak(silent_and_empty[column:])
            if length < ended_after(config):  # after a longer gap the paths have ended
                closed[column : column + length] = True
        else:
            length = trailing_streak(silent[:column] & ~filed[:column])
            start = column - length
            silent_while_open = silent[:start][~closed[:start]]
            if is_unusual_silence(config, length, silent_while_open):
                closed[start:column] = True
    return closed


def is_unusual_silence(config: Config, length: int, silent_before: Mask) -> bool:
    """Tells whether so many periods without flow are both improbable and more than were seen lately.

    `silent_before` marks the earlier periods that had no flow.
    """
    recent = silent_before[-SILENCE_LOOKBACK * config.enough_periods :]
    if length == 0 or recent.all():
        return False
    since_first_flow = recent[leading_streak(recent) :]
    chance = since_first_flow.mean() ** length
    return bool(chance < MAX_SILENCE_CHANCE and length > longest_streak(since_first_flow))
