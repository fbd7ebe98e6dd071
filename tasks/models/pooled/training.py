"""Trains one model on a bounded sample of series, origins and steps, and forecasts every series with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints
from tasks.models.pooled.features import Rows
from tasks.models.pooled.pool import Pool

MOST_SERIES = 1_000  # that are trained on, and that are in memory at once
FITTED = 120  # periods with a residual
FAVOUR = 0.7  # a series is drawn in proportion to its volume to this power
RECENCY = 1.5  # and an origin's age is a uniform number to this one
HUBER, RIDGE = 2.5, 0.03


@dataclass(frozen=True)
class Model:
    coefficients: Floats
    trees: Any = None

    def predict(self, pool: Pool, found: Rows, series: Ints, targets: Ints, steps: Ints, trees: bool = True) -> Floats:
        change = _design(found, steps) @ self.coefficients
        if self.trees and trees:
            change = change + self.trees.predict(pool.table(found, change, series, targets), num_threads=1)
        return found.baseline + found.unit * change


def _design(found: Rows, steps: Ints) -> Floats:
    """Each rival's weight depends on the step, and on the series' traits."""
    factors = np.column_stack([np.ones(len(steps)), steps**-0.7, found.traits])
    return (found.rivals[:, None] * factors[..., None]).reshape(len(steps), -1)


def train(pool: Pool, rows: int, trees: dict[str, Any], seed: int) -> Model | None:
    """None if there is nothing to learn from. Large series and recent origins are drawn more often."""
    rng, count, horizon = np.random.default_rng(seed), pool.values.shape[1], pool.rhythm.horizon
    earliest = np.maximum(pool.starts + 1, min(pool.rhythm.cycles[0] + 2, count // 2))
    chances = (pool.volume / (pool.volume.max() or 1)) ** FAVOUR * (earliest < count - 1)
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
    origins = count - 1 - steps - ((room - steps + 1) * rng.random(rows) ** RECENCY).astype(int)
    found = pool.features(chosen).at(own, origins, steps)
    target = ((pool.values[chosen[own], origins + steps] - found.baseline) / found.unit).clip(-50, 50)
    design = _design(found, steps)
    coefficients = _robust_ridge(design, target)
    if not trees:
        return Model(coefficients)
    import lightgbm

    linear = design @ coefficients
    data = lightgbm.Dataset(pool.table(found, linear, chosen[own], origins + steps), target - linear)
    options = {"objective": "huber", "alpha": 2.0, "feature_fraction": 0.5, "max_bin": 63, "seed": seed % 2**31}
    options |= {"verbosity": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}
    options |= {key: value for key, value in trees.items() if key != "n_estimators"}
    return Model(coefficients, lightgbm.train(options, data, trees["n_estimators"]))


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


def forecast(pool: Pool, model: Model) -> tuple[Floats, Floats]:
    """With the residuals of the linear part, one step ahead."""
    (size, count), horizon = pool.values.shape, pool.rhythm.horizon
    width = max(min(FITTED, count - 1 - min(pool.rhythm.cycles[0], count // 2)), 1)
    ahead, fitted = np.zeros((size, horizon)), np.zeros((size, width))
    for block in np.array_split(np.arange(size), -(-size // MOST_SERIES)):
        features = pool.features(block)
        for table, origins, steps in (
            (ahead, np.full(horizon, count - 1), np.arange(1, horizon + 1)),
            (fitted, np.arange(count - 1 - width, count - 1), np.ones(width, int)),
        ):
            own, origins, steps = (
                np.arange(len(block)).repeat(len(steps)),
                np.tile(origins, len(block)),
                np.tile(steps, len(block)),
            )
            found = model.predict(
                pool, features.at(own, origins, steps), block[own], origins + steps, steps, table is ahead
            )
            table[block] = found.reshape(len(block), -1)
    floor = np.where((pool.values < 0).any(axis=1, keepdims=True), -np.inf, 0.0)
    residuals = pool.values[:, -width:] - np.maximum(fitted, floor)
    return np.maximum(ahead, floor), np.where(np.arange(count - width, count) > pool.starts[:, None], residuals, np.nan)
