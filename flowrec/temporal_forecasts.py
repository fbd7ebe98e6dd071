"""Lays out forecasts at several frequencies as one table, and gives results back in the form in which they came.

A *frequency* is a key of `base`: the length of one of its periods, such as 3 for quarters beside 1 for months. The
periods of the finest frequency are the *steps*. A table is (series, times), and has the frequencies side by side from
the coarsest to the finest.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments, limits
from flowrec.arrays import Floats
from flowrec.errors import InputError, quote_some
from flowrec.frames import LongFrameLayout, as_pandas, in_library_of, is_long
from flowrec.reconciliation import in_form_of
from flowrec.structure import Structure

DATE_SLACK = 1.1  # a period's date may lie outside those of its steps by this many times the longest step


@dataclass(frozen=True)
class TemporalForecasts:
    """The checked base forecasts of `reconcile_across_time`. Each mapping is keyed by frequency."""

    structure: Structure
    base: Mapping[int, Any]  # as the caller gave it
    parsed: dict[
        int, LongFrameLayout | Floats
    ]  # a long frame's layout, or (series, periods); absent where `base` has None
    counts: dict[int, int]  # the number of periods, from the coarsest frequency to the finest
    is_single_series: bool

    @classmethod
    def of(cls, structure: Structure, base: Any, is_single_series: bool) -> "TemporalForecasts":
        """Reads `base`, and refuses frequencies that do not cover the same span of time."""
        if not isinstance(base, Mapping) or not all(is_integer(key) and key > 0 for key in base):
            raise InputError("`base` must map the steps in a period to its forecasts, as in {1: months, 3: quarters}")
        parsed = {}
        for frequency, forecasts in base.items():
            if forecasts is not None:
                forecasts = as_pandas(forecasts)
                with at_frequency(frequency):
                    parsed[frequency] = _parse(structure, forecasts, is_single_series)

        finest = math.gcd(*base)
        if finest not in parsed:
            raise InputError(f"`base` has no forecasts for frequency {finest or 1}, whose periods make up all others")
        n_steps = _count_periods(parsed[finest])
        limits.require_within(n_steps, limits.HORIZON, "horizon")
        counts = {frequency: n_steps * finest // frequency for frequency in sorted(base, reverse=True)}
        for frequency, forecasts in parsed.items():
            if _count_periods(forecasts) != counts[frequency]:
                raise InputError(
                    f"`base` has {_count_periods(forecasts)} periods at frequency {frequency}, but the {n_steps} at "
                    f"frequency {finest} make up {counts[frequency]}; give NaN for one that has no forecast"
                )
        _require_same_start(parsed, finest)
        return cls(structure, base, parsed, counts, is_single_series)

    @property
    def frequencies(self) -> list[int]:
        """All frequencies, from the coarsest to the finest."""
        return list(self.counts)

    @property
    def finest(self) -> int:
        return self.frequencies[-1]

    @property
    def n_steps(self) -> int:
        return self.counts[self.finest]

    @cached_property
    def models(self) -> list[str | None]:
        """The models of the finest frequency, or a single None if that is not a long frame.

        Where another frequency lacks one of them, those forecasts are missing. It may not have others, unless both
        frequencies have only one model.
        """
        finest = self.parsed[self.finest]
        models: list[str | None] = list(finest.models) if isinstance(finest, LongFrameLayout) else [None]
        for frequency, layout in self.parsed.items():
            if not isinstance(layout, LongFrameLayout):
                continue
            names_matter = len(models) * len(layout.models) > 1
            if names_matter and set(layout.models) - set(models):
                raise InputError(
                    f"at frequency {frequency}: `base` has the models {quote_some(layout.models)}, unlike the finest"
                )
        return models

    def times(self, frequency: int) -> pd.Index | None:
        """Returns the times of a frequency's periods, if it was given as a long frame."""
        forecasts = self.parsed.get(frequency)
        return forecasts.times if isinstance(forecasts, LongFrameLayout) else None

    def labels(self) -> list[str]:
        """Names each column of a table, for error messages."""
        labels = []
        for frequency, count in self.counts.items():
            labels += [f"period {number} of frequency {frequency}" for number in range(1, count + 1)]
        return labels

    def columns(self, frequency: int) -> slice:
        """Returns a frequency's columns in a table."""
        start = sum(count for other, count in self.counts.items() if other > frequency)
        return slice(start, start + self.counts[frequency])

    def periods(self) -> Floats:
        """Returns a matrix (coarser periods, steps) that has a 1 for each step in a period."""
        step_starts = np.arange(self.n_steps) * self.finest
        membership = [step_starts // frequency == np.arange(count)[:, None] for frequency, count in self.counts.items()]
        return np.vstack(membership)[: -self.n_steps].astype(float)

    def table(self, model: str | None) -> Floats:
        """Returns a model's forecasts as (series, times), with NaN where it has none."""
        parts = []
        for frequency, count in self.counts.items():
            forecasts = self._forecasts_at(frequency, model)
            parts.append(np.full((len(self.structure), count), np.nan) if forecasts is None else forecasts)
        return np.hstack(parts)

    def _forecasts_at(self, frequency: int, model: str | None) -> Floats | None:
        forecasts = self.parsed.get(frequency)
        if not isinstance(forecasts, LongFrameLayout):
            return forecasts
        frame_column = self._frame_column(forecasts, model)
        if not frame_column:
            return None
        with at_frequency(frequency):
            return arguments.ensure_table(self.structure, forecasts.array(frame_column), "`base`")

    def _frame_column(self, layout: LongFrameLayout, model: str | None) -> str | None:
        """Returns the column of a long frame that holds a model's forecasts. A sole model may go by any name."""
        if len(self.models) == 1:
            return layout.models[0]
        return model if model in layout.models else None

    def in_given_form(self, frequency: int, tables: Mapping[str | None, Floats]) -> Any:
        """Takes one frequency out of each model's reconciled table, and returns it in the form that `base` had."""
        original = self.base[frequency]
        by_model = {model: table[:, self.columns(frequency)] for model, table in tables.items()}

        layout = self.parsed.get(frequency)
        if isinstance(layout, LongFrameLayout):
            by_column = {self._frame_column(layout, model) or str(model): part for model, part in by_model.items()}
            frame = layout.fill(by_column)
            if "unique_id" not in as_pandas(original):
                frame = frame.drop(columns="unique_id")
            return in_library_of(original, frame)
        if len(by_model) > 1:
            return by_model

        (values,) = by_model.values()
        if original is None:
            return values[0] if self.is_single_series else values
        if self.is_single_series and isinstance(original, pd.Series):
            return pd.Series(values[0], original.index, name=original.name)
        return in_form_of(original, self.structure, values)


@contextmanager
def at_frequency(frequency: int) -> Iterator[None]:
    """Puts the frequency in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        error.args = (f"at frequency {frequency}: {error}",)
        raise


def is_integer(key: object) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def as_many_series(value: Any, structure: Structure) -> Any:
    """Puts what was given for a single series into the form for many: a frame gets an id, and a vector is one row."""
    value = as_pandas(value)
    if isinstance(value, pd.DataFrame):
        lacks_id = "ds" in value and "unique_id" not in value
        return value.assign(unique_id=structure.ids[0]) if lacks_id else value
    return [list(value)] if np.ndim(value) == 1 else value


def _parse(structure: Structure, forecasts: Any, is_single_series: bool) -> LongFrameLayout | Floats:
    """Reads one frequency's forecasts: a long frame into its layout, and anything else into (series, periods)."""
    if is_single_series:
        forecasts = as_many_series(forecasts, structure)
    if not is_long(forecasts, structure):
        return arguments.ensure_table(structure, forecasts, "`base`")
    layout = LongFrameLayout.of(structure, forecasts, "`base`")
    if layout.cutoffs is not None:
        raise InputError("`base` has several cutoffs; reconcile each by itself")
    return layout


def _count_periods(forecasts: LongFrameLayout | Floats) -> int:
    return len(forecasts.times) if isinstance(forecasts, LongFrameLayout) else forecasts.shape[1]


def _require_same_start(parsed: dict[int, LongFrameLayout | Floats], finest: int) -> None:
    """Refuses a period whose date is far from those of its steps, where both have dates.

    A period may bear the date of its start or of its end, and so may a step.
    """
    dates = {}
    for frequency, forecasts in parsed.items():
        if isinstance(forecasts, LongFrameLayout) and isinstance(forecasts.times, pd.DatetimeIndex):
            dates[frequency] = forecasts.times.tz_localize(None)
    if finest not in dates or len(dates[finest]) < 2:
        return

    step_dates = dates[finest]
    slack = DATE_SLACK * (step_dates[1:] - step_dates[:-1]).max()
    for frequency, period_dates in dates.items():
        steps_per_period = frequency // finest
        first_steps = np.arange(len(period_dates)) * steps_per_period
        first_dates = step_dates[first_steps]
        last_dates = step_dates[first_steps + steps_per_period - 1]
        misplaced = np.flatnonzero((period_dates < first_dates - slack) | (period_dates > last_dates + slack))
        if len(misplaced):
            period = misplaced[0]
            raise InputError(
                f"at frequency {frequency}: the period {period_dates[period]} does not hold the steps from "
                f"{first_dates[period]} on; all frequencies must start at the same moment"
            )
