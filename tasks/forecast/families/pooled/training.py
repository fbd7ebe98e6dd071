"""Trains one model on a bounded sample of series, origins and steps, and forecasts every series with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.blocks import blocks
from flowrec.tasks.forecast.families.pooled.excerpt import Frame
from flowrec.tasks.forecast.families.pooled.features import Rows
from flowrec.tasks.forecast.families.pooled.pool import Pool
from flowrec.tasks.forecast.families.pooled.survey import Survey

MOST_SERIES = 1_000  # that are trained on
AT_ONCE = 60_000  # values whose features are worked out together
FITTED = 120  # periods with a residual
FAVOUR = 0.7  # a series is drawn in proportion to its volume to this power
RECENCY = 1.5  # and an origin's age is a uniform number to this one
HUBER, RIDGE = 2.5, 0.03


@dataclass(frozen=True)
class Sample:
    series: Ints  # those that are trained on
    own: Ints  # each row's place among them
    origins: Ints
    steps: Ints


def _factors(found: Rows, steps: Ints) -> Floats:
    """Each rival's weight depends on the step, and on the series' traits."""
    return np.column_stack([np.ones(len(steps)), steps**-0.7, found.traits])


def draw_sample(frame: Frame, survey: Survey, rows: int, seed: int) -> Sample | None:
    """None if there is nothing to learn from. Large series and recent origins are drawn more often."""
    rng, count, horizon = np.random.default_rng(seed), frame.count, frame.rhythm.horizon
    earliest = np.maximum(survey.starts + 1, min(frame.rhythm.cycles[0] + 2, count // 2))
    chances = (survey.volume / (survey.volume.max() or 1)) ** FAVOUR * (earliest < count - 1)
    if not chances.any():
        return None
    # The smallest of these keys are a sample without replacement, in proportion to the chances.
    keys = rng.exponential(size=len(chances)) / np.maximum(chances, 1e-300)
    chosen = np.sort(np.argsort(keys)[: min(MOST_SERIES, np.count_nonzero(chances))])
    odds = np.maximum(chances[chosen], 1 / keys[chosen].max()) if len(chosen) == MOST_SERIES else chances[chosen]
    rows = min(rows, int((count - earliest[chosen]).sum()) * horizon)
    own = rng.choice(len(chosen), rows, p=odds / odds.sum())
    room = count - 1 - earliest[chosen][own]
    steps = 1 + (rng.random(rows) * np.minimum(horizon, room)).astype(int)
    return Sample(
        chosen, own, count - 1 - steps - ((room - steps + 1) * rng.random(rows) ** RECENCY).astype(int), steps
    )


def train(pool: Pool, sample: Sample, forests: list[dict[str, Any]], seed: int) -> tuple[Floats, list[str]]:
    """The linear coefficients, and for each of these settings the trees that correct them, as text."""
    own, targets = sample.own, sample.origins + sample.steps
    found = pool.features(slice(None)).at(own, sample.origins, sample.steps)
    target = ((pool.values[own, targets] - found.baseline) / found.unit).clip(-50, 50)
    design = (found.rivals[:, None] * _factors(found, sample.steps)[..., None]).reshape(len(own), -1)
    linear = design @ (coefficients := _robust_ridge(design, target))
    table = pool.table(found, linear, own, targets)
    return coefficients, [_grow(table, target - linear, one, seed) if one else "" for one in forests]


def _grow(table: Floats, target: Floats, settings: dict[str, Any], seed: int) -> str:
    import lightgbm

    options = {"objective": "huber", "alpha": 2.0, "feature_fraction": 0.5, "max_bin": 63, "seed": seed % 2**31}
    options |= {"verbosity": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}
    options |= {key: value for key, value in settings.items() if key != "n_estimators"}
    return str(lightgbm.train(options, lightgbm.Dataset(table, target), settings["n_estimators"]).model_to_string())


def _correction(trees: str, table: Floats) -> Floats:
    import lightgbm

    return np.asarray(lightgbm.Booster(model_str=trees).predict(table, num_threads=1))


def _robust_ridge(design: Floats, target: Floats) -> Floats:
    """Huber's loss, by reweighting. Rows with extreme features count less too."""
    base = 1 / np.maximum((design**2).mean(axis=1) / 4, 1)
    weights, penalty = (
        base / np.maximum(np.abs(target) / (2 * HUBER), 1),
        (RIDGE * len(target) + 5) * np.eye(design.shape[1]),
    )
    for _ in range(3):
        weighted = design.T * weights
        coefficients = np.linalg.solve(weighted @ design + penalty, weighted @ target)
        weights = base / np.maximum(np.abs(target - design @ coefficients) / HUBER, 1)
    return coefficients


def forecast(pool: Pool, coefficients: Floats, forests: list[str], residuals: int) -> tuple[list[Floats], Floats]:
    """With each of these trees, or none; and the residuals of the linear part, one step ahead."""
    (size, count), horizon = pool.values.shape, pool.rhythm.horizon
    width = max(min(FITTED, residuals, count - 1 - min(pool.rhythm.cycles[0], count // 2)), 1)
    origins = np.append(np.full(horizon, count - 1), np.arange(count - 1 - width, count - 1))
    steps = np.append(np.arange(1, horizon + 1), np.ones(width, int))
    linear, units, tables = np.zeros((size, len(steps))), np.zeros((size, horizon)), []
    for block in blocks(size, count, AT_ONCE):
        rows = block.stop - block.start
        own, starts, ahead = np.arange(rows).repeat(len(steps)), np.tile(origins, rows), np.tile(steps, rows)
        found = pool.features(block).at(own, starts, ahead)
        change = ((found.rivals @ coefficients.reshape(-1, found.rivals.shape[1]).T) * _factors(found, ahead)).sum(
            axis=1
        )
        linear[block], future = (found.baseline + found.unit * change).reshape(rows, -1), starts == count - 1
        units[block] = found.unit[future].reshape(rows, -1)
        if any(forests):
            found = Rows(*(table[future] for table in vars(found).values()))
            tables.append(pool.table(found, change[future], block.start + own[future], (starts + ahead)[future]))
    changes = [_correction(trees, np.vstack(tables)).reshape(size, -1) if trees else 0.0 for trees in forests]
    floor = np.where((pool.values < 0).any(axis=1, keepdims=True), -np.inf, 0.0)
    errors = pool.values[:, -width:] - np.maximum(linear[:, horizon:], floor)
    errors[np.arange(count - width, count) <= pool.starts[:, None]] = np.nan
    return [np.maximum(linear[:, :horizon] + units * change, floor) for change in changes], errors
