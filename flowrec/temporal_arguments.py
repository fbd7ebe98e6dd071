"""Checks the bounds and the weights of `reconcile_across_time`, and lays them out like its table (series, times).

Each such argument is either what `reconcile` takes, or a mapping from frequencies to that. `temporal_forecasts`
defines the terms.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flowrec import arguments
from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError, quote_some
from flowrec.solvers.bounds import Bounds, unbounded
from flowrec.temporal_forecasts import TemporalForecasts, as_many_series, at_frequency, is_integer
from flowrec.weights import FROM_RESIDUALS, Weighting

PROPORTIONAL = 1e-13  # two frequencies' weights are proportional if their ratio varies by at most this share


def rereadable(fixed: Any) -> Any:
    """Turns the iterators in the argument `fixed` into lists, since it is read several times for each model."""
    if isinstance(fixed, Mapping):
        return {key: rereadable(entries) for key, entries in fixed.items()}
    return list(fixed) if isinstance(fixed, Iterator) else fixed


def ensure_temporal_bounds(
    forecasts: TemporalForecasts, table: Floats, lower: Any, upper: Any, fixed: Any
) -> tuple[Bounds | None, Mask | None]:
    """Returns the bounds of each cell, and which cells are fixed at their forecast in `table`.

    Both are None if none of the three arguments is given. One that is not keyed by frequency is for the finest.
    """
    if lower is None and upper is None and fixed is None:
        return None, None
    structure = forecasts.structure
    lower = _by_frequency(forecasts, lower, "`lower`") or {forecasts.finest: lower}
    upper = _by_frequency(forecasts, upper, "`upper`") or {forecasts.finest: upper}
    fixed = _by_frequency(forecasts, fixed, "`fixed`") or {forecasts.finest: fixed}

    lower_cells, upper_cells = unbounded(table.shape)
    fixed_cells = np.zeros(table.shape, dtype=bool)
    for frequency, count in forecasts.counts.items():
        if not count:  # the horizon is shorter than one period
            continue
        columns = forecasts.columns(frequency)
        with at_frequency(frequency):
            low = _ensure_bound(forecasts, frequency, lower.get(frequency), -np.inf)
            high = _ensure_bound(forecasts, frequency, upper.get(frequency), np.inf)
            fixed_cells[:, columns] = arguments.ensure_fixed(structure, fixed.get(frequency))[:, None]
            low, high = arguments.hold_fixed(structure, fixed.get(frequency), table[:, columns], low, high)
        lower_cells[:, columns] = low
        upper_cells[:, columns] = high
    return (lower_cells, upper_cells), fixed_cells


def _ensure_bound(forecasts: TemporalForecasts, frequency: int, bound: Any, default: float) -> Floats:
    if forecasts.is_single_series and np.ndim(bound):
        bound = as_many_series(bound, forecasts.structure)
    count = forecasts.counts[frequency]
    return arguments.ensure_bound(forecasts.structure, bound, default, count, forecasts.times(frequency))


def ensure_temporal_weights(
    forecasts: TemporalForecasts, table: Floats, weights: Any, residuals: Any, model: str | None
) -> tuple[Weighting, Floats]:
    """Returns the series' weighting, and a scale that multiplies it.

    The scale is (times,) if a cell's weight is that of its series times that of its time, which is quicker to solve.
    Otherwise it is (series, times).
    """
    structure = forecasts.structure
    weights_by_frequency = _by_frequency(forecasts, weights, "`weights`")
    from_residuals = isinstance(weights, str) and weights in FROM_RESIDUALS
    if not weights_by_frequency and not from_residuals:
        weighting = arguments.ensure_weights(structure, weights, None, model)
        n_steps_in_time = np.repeat(forecasts.frequencies, list(forecasts.counts.values())) / forecasts.finest
        is_structural = isinstance(weights, str)  # the only name that is left
        return weighting, 1 / n_steps_in_time if is_structural else np.ones(len(n_steps_in_time))

    residuals_by_frequency = _by_frequency(forecasts, residuals, "`residuals`") or {}
    weightings = []
    for frequency in forecasts.frequencies:
        base = table[:, forecasts.columns(frequency)]
        is_finest = frequency == forecasts.finest
        with at_frequency(frequency):
            if weights_by_frequency:
                choice = _numeric_weights(weights_by_frequency.get(frequency, 1.0), len(structure))
            else:
                choice = _estimator(weights, base, is_finest)
            errors = residuals_by_frequency.get(frequency)
            if forecasts.is_single_series and errors is not None:
                errors = as_many_series(errors, structure)

            # Weights that are all zero are refused elsewhere, but here they switch a coarser frequency off.
            if isinstance(choice, np.ndarray) and not choice.any() and not is_finest:
                weightings.append(Weighting(choice * 1.0))
            else:
                weightings.append(arguments.ensure_weights(structure, choice, errors, model, base))
    return _separate(weightings, list(forecasts.counts.values()))


def _numeric_weights(weights: Any, n_series: int) -> Any:
    """Checks one entry of weights that are keyed by frequency, and repeats a single number for every series."""
    if isinstance(weights, str):
        raise InputError(f"`weights` by frequency must be numbers, not {weights!r}")
    if np.ndim(weights) == 0 and not isinstance(weights, Mapping):
        return np.full(n_series, weights)
    return weights


def _estimator(name: str, base: Floats, is_finest: bool) -> str | None:
    """Names the estimator of one frequency's weights. Only the finest frequency's correlations are estimated."""
    if np.isnan(base).all():  # a frequency without forecasts needs no residuals
        return None
    return name if is_finest else "variance"


def _separate(weightings: list[Weighting], counts: list[int]) -> tuple[Weighting, Floats]:
    """Turns each frequency's weighting, with the finest last, into one weighting and a scale."""
    finest = weightings[-1]
    weights = np.column_stack([weighting.weights for weighting in weightings])  # (series, frequencies)
    if finest.factors is not None:
        # All frequencies share the finest one's covariance, scaled by the median ratio of the variances.
        finest_variance = 1 / weights[:, -1:] + (finest.factors**2).sum(axis=1, keepdims=True)
        ratios = np.median(weights * finest_variance, axis=0)
        return finest, np.append(ratios[:-1], 1.0).repeat(counts)
    if weights[:, -1].all():
        ratios = weights / weights[:, -1:]
        if np.allclose(ratios, ratios[0], rtol=PROPORTIONAL, atol=0):
            return finest, ratios[0].repeat(counts)
    return Weighting(np.ones(len(weights))), weights.repeat(counts, axis=1)


def _by_frequency(forecasts: TemporalForecasts, argument: Any, name: str) -> Mapping[int, Any] | None:
    """Returns the argument if it is a mapping keyed by frequency, and otherwise None."""
    if not isinstance(argument, Mapping) or not argument or not all(map(is_integer, argument)):
        return None
    unknown = set(argument) - set(forecasts.counts)
    if not unknown:
        return argument
    if (forecasts.structure.find(argument) >= 0).all():  # the keys are series whose ids are numbers
        return None
    raise InputError(f"{name} is keyed by frequency, but `base` has no {quote_some(sorted(unknown))}")
