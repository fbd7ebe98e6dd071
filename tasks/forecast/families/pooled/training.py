"""Trains one model on a bounded sample of series, origins and steps, and forecasts every series with it.

The model forecasts how far the flow will be from the baseline, in units of the series' usual error. A linear model does
that first, and trees may then correct what it leaves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.blocks import blocks
from flowrec.tasks.forecast.families.pooled.features import FeatureRows
from flowrec.tasks.forecast.families.pooled.pool import Pool
from flowrec.tasks.forecast.families.pooled.survey import Survey
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis

MOST_SERIES = 1_000  # Training draws its rows from this many series at most.
VOLUME_POWER = 0.7  # A series is drawn in proportion to its volume to this power.
RECENCY_POWER = 1.5  # An origin's age is a uniform number to this power, which favours recent ones.
STEP_POWER = -0.7  # A rival's weight may change with the step to this power.
LARGEST_TARGET = 50  # In units of the usual error.

HUBER = 2.5  # Errors beyond this many units count in proportion, and not by their square.
RIDGE_PER_ROW = 0.03
RIDGE_FIXED = 5
USUAL_MEAN_SQUARE = 4  # A row whose features have a larger mean square counts less.
REWEIGHTINGS = 3
TREE_OPTIONS = {"objective": "huber", "alpha": 2.0, "feature_fraction": 0.5, "max_bin": 63}
REPEATABLE_TREES = {"verbosity": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}

VALUES_AT_ONCE = 60_000  # A forecast works out the features of a block of series with this many values.
MOST_RESIDUALS = 120


@dataclass(frozen=True)
class Sample:
    """The rows to train on."""

    structure_rows: Ints  # The series that were drawn, ascending.
    series: Ints  # For each training row, its series' position among those.
    origins: Ints
    steps: Ints


def draw_sample(axis: TimeAxis, survey: Survey, most_rows: int, seed: int) -> Sample | None:
    """Draws the rows, favouring large series and recent origins. Returns None if there is nothing to learn from."""
    rng = np.random.default_rng(seed)
    last_period = axis.periods - 1
    first_origins = np.maximum(survey.starts + 1, min(axis.cycles[0] + 2, axis.periods // 2))
    relative_volume = survey.volume / (survey.volume.max() or 1)
    weights = np.where(first_origins < last_period, relative_volume**VOLUME_POWER, 0.0)
    if not weights.any():
        return None

    chosen, row_weights = _draw_series(weights, rng)
    row_count = min(most_rows, int((axis.periods - first_origins[chosen]).sum()) * axis.horizon)
    series = rng.choice(len(chosen), row_count, p=row_weights / row_weights.sum())
    room = last_period - first_origins[chosen][series]
    steps = 1 + (rng.random(row_count) * np.minimum(axis.horizon, room)).astype(int)
    ages = ((room - steps + 1) * rng.random(row_count) ** RECENCY_POWER).astype(int)
    return Sample(chosen, series, last_period - steps - ages, steps)


def _draw_series(weights: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draws series by their weights, without replacement. Returns them, and the weight of each one's rows."""
    # The smallest of these keys are such a sample.
    keys = rng.exponential(size=len(weights)) / np.maximum(weights, 1e-300)
    chosen = np.sort(np.argsort(keys)[: min(MOST_SERIES, np.count_nonzero(weights))])
    if len(chosen) < MOST_SERIES:
        return chosen, weights[chosen]
    # A small series that was drawn also stands for those like it that were not.
    return chosen, np.maximum(weights[chosen], 1 / keys[chosen].max())


def train(pool: Pool, sample: Sample, tree_settings: list[dict[str, Any]], seed: int) -> tuple[Floats, list[str]]:
    """Returns the linear coefficients, and for each of the settings its trees as text. Empty settings grow none."""
    target_periods = sample.origins + sample.steps
    features = pool.features(slice(None)).at(sample.series, sample.origins, sample.steps)
    departures = (pool.values[sample.series, target_periods] - features.baseline) / features.unit
    target = departures.clip(-LARGEST_TARGET, LARGEST_TARGET)

    # The design has each rival times each modifier.
    design = features.rivals[:, None] * _modifiers(features, sample.steps)[..., None]
    design = design.reshape(len(target), -1)
    coefficients = _robust_ridge(design, target)
    linear = design @ coefficients

    table = pool.tree_table(features, linear, sample.series, target_periods)
    trees = [_grow_trees(table, target - linear, settings, seed) if settings else "" for settings in tree_settings]
    return coefficients, trees


def _modifiers(features: FeatureRows, steps: Ints) -> Floats:
    """Returns what each rival's weight is a linear function of: a constant, the step, and the series' traits."""
    return np.column_stack([np.ones(len(steps)), steps**STEP_POWER, features.traits])


def _robust_ridge(design: Floats, target: Floats) -> Floats:
    """Minimises Huber's loss with a ridge penalty, by reweighting. Rows with extreme features count less too."""
    leverage_weights = 1 / np.maximum((design**2).mean(axis=1) / USUAL_MEAN_SQUARE, 1)
    penalty = (RIDGE_PER_ROW * len(target) + RIDGE_FIXED) * np.eye(design.shape[1])
    # Before the first fit the errors are the targets themselves, which are judged more leniently.
    weights = leverage_weights / np.maximum(np.abs(target) / (2 * HUBER), 1)
    for _ in range(REWEIGHTINGS):
        weighted = design.T * weights
        coefficients = np.linalg.solve(weighted @ design + penalty, weighted @ target)
        weights = leverage_weights / np.maximum(np.abs(target - design @ coefficients) / HUBER, 1)
    return coefficients


def _grow_trees(table: Floats, target: Floats, settings: dict[str, Any], seed: int) -> str:
    import lightgbm

    options = {**TREE_OPTIONS, "seed": seed % 2**31, **REPEATABLE_TREES, **settings}
    rounds = options.pop("n_estimators")
    return str(lightgbm.train(options, lightgbm.Dataset(table, target), rounds).model_to_string())


def _tree_correction(trees: str, table: Floats) -> Floats:
    import lightgbm

    return np.asarray(lightgbm.Booster(model_str=trees).predict(table, num_threads=1))


@dataclass(frozen=True)
class _LinearForecast:
    ahead: Floats  # Of shape (series, steps).
    units: Floats  # The usual error of each of those.
    fitted: Floats  # Of shape (series, last periods), each forecast from the period before.
    tree_table: Floats | None  # What the trees see of `ahead`, with a row for each series and step.


def forecast(pool: Pool, coefficients: Floats, trees: list[str], most_residuals: int) -> tuple[list[Floats], Floats]:
    """Returns a forecast for each entry of `trees`, which may be empty text, and the linear model's residuals.

    The forecasts are of shape (series, steps). The residuals are those of one step ahead, and end at the cutoff.
    """
    series_count, periods = pool.values.shape
    warm_up = min(pool.axis.cycles[0], periods // 2)
    residual_count = max(min(MOST_RESIDUALS, most_residuals, periods - 1 - warm_up), 1)
    parts = [
        _linear_forecast(pool, rows, coefficients, residual_count, for_trees=any(trees))
        for rows in blocks(series_count, periods, VALUES_AT_ONCE)
    ]
    ahead = np.vstack([part.ahead for part in parts])
    units = np.vstack([part.units for part in parts])
    floor = np.where((pool.values < 0).any(axis=1, keepdims=True), -np.inf, 0.0)

    forecasts = []
    for model_trees in trees:
        correction = np.zeros_like(ahead)
        if model_trees:
            table = np.vstack([part.tree_table for part in parts if part.tree_table is not None])
            correction = _tree_correction(model_trees, table).reshape(ahead.shape)
        forecasts.append(np.maximum(ahead + units * correction, floor))

    fitted = np.maximum(np.vstack([part.fitted for part in parts]), floor)
    residuals = pool.values[:, -residual_count:] - fitted
    from_borrowed_past = np.arange(periods - residual_count, periods) <= pool.starts[:, None]
    residuals[from_borrowed_past] = np.nan
    return forecasts, residuals


def _linear_forecast(
    pool: Pool, rows: slice, coefficients: Floats, residual_count: int, for_trees: bool
) -> _LinearForecast:
    """Applies the linear model to a block of series: over the horizon, and one step ahead in the last periods."""
    horizon = pool.axis.horizon
    cutoff = pool.axis.periods - 1
    series_count = rows.stop - rows.start
    origins_of_series = np.append(np.full(horizon, cutoff), np.arange(cutoff - residual_count, cutoff))
    steps_of_series = np.append(np.arange(1, horizon + 1), np.ones(residual_count, int))
    series = np.arange(series_count).repeat(len(steps_of_series))
    origins = np.tile(origins_of_series, series_count)
    steps = np.tile(steps_of_series, series_count)

    features = pool.features(rows).at(series, origins, steps)
    by_modifier = features.rivals @ coefficients.reshape(-1, features.rivals.shape[1]).T
    departures = (by_modifier * _modifiers(features, steps)).sum(axis=1)
    values = (features.baseline + features.unit * departures).reshape(series_count, -1)

    future = origins == cutoff
    tree_table = None
    if for_trees:
        pool_rows = rows.start + series[future]
        tree_table = pool.tree_table(features.only(future), departures[future], pool_rows, cutoff + steps[future])
    units = features.unit[future].reshape(series_count, -1)
    return _LinearForecast(values[:, :horizon], units, values[:, horizon:], tree_table)
