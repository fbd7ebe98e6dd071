"""Some series of a batch, cut to the shared time axis, with their idle stretches settled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.tasks.forecast.families.family import Batch
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis
from flowrec.tasks.prepare.idle import idle_periods


@dataclass(frozen=True)
class Excerpt:
    rows: Ints  # The series' rows in the structure, ascending.
    values: Floats  # Of shape (series, periods), with NaN before a series starts.
    known: list[Floats]  # Each known regressor, of shape (series, periods + horizon), with no gap.
    past: list[Floats]  # Each other regressor, of shape (series, periods), with no gap.

    @classmethod
    def of(cls, axis: TimeAxis, batch: Batch, batch_rows: Ints | slice) -> "Excerpt":
        periods = axis.periods
        known = [regressor.table[batch_rows, -periods - axis.horizon :] for regressor in batch.known.values()]
        past = [regressor.table[batch_rows, -periods:] for regressor in batch.past.values()]
        values = batch.series.table[batch_rows, -periods:].copy()
        _settle_idle_stretches(values, axis)
        return cls(
            rows=batch.first_row + np.arange(len(batch.series))[batch_rows],
            values=values,
            known=[_without_gaps(table, periods) for table in known],
            past=[_without_gaps(table, periods) for table in past],
        )

    @classmethod
    def joined(cls, parts: Sequence["Excerpt"]) -> "Excerpt":
        known_by_regressor = zip(*(part.known for part in parts), strict=True)
        past_by_regressor = zip(*(part.past for part in parts), strict=True)
        return cls(
            rows=np.concatenate([part.rows for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            known=[np.vstack(tables) for tables in known_by_regressor],
            past=[np.vstack(tables) for tables in past_by_regressor],
        )


def _without_gaps(regressor: Floats, history_length: int) -> Floats:
    """Fills each row's gaps with its mean over the history."""
    means = np.nanmean(regressor[:, :history_length], axis=1, keepdims=True)
    return np.where(np.isnan(regressor), means, regressor)


def _settle_idle_stretches(values: Floats, axis: TimeAxis) -> None:
    """Rewrites, in place, the stretches of zeros that are too long to be chance.

    Those before a series' first flow become NaN, as it had not started. A pause that is over repeats the cycle before
    it. Zeros after the last flow stay, since the series may have stopped for good.
    """
    is_idle = idle_periods(values, axis.shortest_pause)
    rows = np.flatnonzero(is_idle.any(axis=1))
    affected = values[rows]
    periods = np.arange(values.shape[1])
    has_flow = np.nan_to_num(affected) != 0
    first_flow = has_flow.argmax(axis=1)
    last_flow = periods[-1] - has_flow[:, ::-1].argmax(axis=1)

    ended_later = is_idle[rows] & (periods < last_flow[:, None])
    not_started = ended_later & (periods < first_flow[:, None])
    paused = ended_later & ~not_started
    affected[not_started] = np.nan
    cycle = axis.cycles[0]
    for period in np.flatnonzero(paused.any(axis=0)):
        paused_rows = np.flatnonzero(paused[:, period])
        lag = np.where(period - cycle >= first_flow[paused_rows], cycle, 1)
        affected[paused_rows, period] = affected[paused_rows, period - lag]
    values[rows] = affected
