"""The ends of the prediction intervals, which are quantiles of the samples."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.metrics import crps
from flowrec.sampling import intervals_of
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.intervals.distribution import Distribution
from flowrec.tasks.intervals.samples import draw_samples
from flowrec.updates.engine import LiveState


@dataclass(frozen=True)
class Intervals:
    ends: dict[str, Floats]  # By the export's column, such as "lo-80". Each is of shape (series, steps).
    crps: Floats | None  # Of the same shape, if there were actuals to score against.
    # Of shape (series, steps, samples). With `temporal` these are all steps, and otherwise only the last few.
    samples: Floats


def sample_intervals(
    distribution: Distribution, reconciler: str, forecast: ModelForecast, live: LiveState, actual: Floats | None = None
) -> Intervals:
    """Samples around the routed forecast `live`, which this reconciler made of the model's `forecast`."""
    prepared = distribution.target.prepared
    _, slots = live.view()
    point = live.values
    ends_by_block = []
    crps_by_block = []
    for steps, samples in draw_samples(prepared, reconciler, forecast, live.routing, distribution.calibrated()):
        if not np.array_equal(slots, np.arange(len(samples))):  # Reordering copies, so it is done only if it must be.
            samples = samples[slots]
        ends_by_block.append(
            intervals_of(samples, point[:, steps], prepared.run.config.levels, live.routing.joint_limits.integer)
        )
        if actual is not None:
            crps_by_block.append(rowwise(crps, samples, actual[:, steps]))
    ends = {name: np.hstack([block[name] for block in ends_by_block]) for name in ends_by_block[0]}
    return Intervals(ends, np.hstack(crps_by_block) if crps_by_block else None, samples)
