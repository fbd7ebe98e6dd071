"""Estimates the distribution of each forecast's error from residuals and from the errors of earlier forecasts.

The distribution has a scale and a shape. The scale is the mean absolute error of a series at a step: its typical
residual times exp(θ · x), where `error_features` defines x. θ is fitted over all series, and starts from what is usual.
The shape is a set of quantiles in units of that scale, one for each class of size, since a total errs unlike its parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from flowrec.arrays import TINY, Floats, Ints
from flowrec.error_features import CLASS_BOUNDARIES, ErrorFeatures, Regressors

# The probabilities at which a shape holds the quantiles of the absolute error.
GRID = (np.arange(400) + 0.5) / 400

# Fitting the scale
USUAL_THETA = np.array([0.15, 0.6, 0.15, 0.0, 0.0, 0.0, 0.5])  # θ before any window has been seen
MAX_ERROR_RATIO = 8  # in a mean or a variance, no error counts for more than this many times the expected one
MAX_FITTED_CELLS = 200_000  # θ is fitted on a sample of at most this many errors
FIT_ITERATIONS = 12
MAX_THETA_STEP = 1  # the most that an entry of θ moves in one iteration
# The ridge penalties that pull θ towards the usual one. That of the slopes is divided by the number of windows, and
# grows by its own size with every so many errors.
CONSTANT_PENALTY = 2.0
SLOPE_PENALTY = 100
CELLS_PER_SLOPE_PENALTY = 2000

# Estimating the shape
USUAL_DEGREES_OF_FREEDOM = 4  # of the Student's t that is the shape before any window has been seen
USUAL_SHAPE_EVIDENCE = 30  # the usual shape counts for as much as this many independent errors
MIN_EVIDENCE = 1e-9
# A larger error, in units of the scale, counts as this. A dormant series that wakes errs by millions of such units.
MAX_SCALED_ERROR = 50
# The variance of the windows' mean errors: what is assumed for a single window, and what is added to keep it positive.
ASSUMED_WINDOW_VARIANCE = 0.1
MIN_WINDOW_VARIANCE = 1e-3
# With n independent errors, a quantile is multiplied by 1 + WIDENING · (1 + t²) / (n + WIDENING_OFFSET), where t is the
# same quantile of Student's t.
WIDENING = 1.5
WIDENING_OFFSET = 5


@dataclass(frozen=True)
class Window:
    """An earlier forecast, and how wrong it turned out. Its series may differ from the current ones."""

    features: ErrorFeatures
    errors: Floats  # (its series, steps), NaN where unknown
    rows: Ints  # (its series,): the row of each among the current series, or -1


@dataclass(frozen=True)
class ErrorDistribution:
    """The distribution of the error of each series at each step. It is symmetric about zero."""

    scale: Floats  # (series, steps): the mean absolute error
    classes: Ints  # (series,): which shape each series has
    shapes: Floats  # (classes, len(GRID)): quantiles of the absolute error, in units of `scale`

    def quantiles(self, probabilities: Floats) -> Floats:
        """Returns quantiles of the signed error, `(classes, probabilities)`, in units of `scale`."""
        central_probabilities = np.abs(2 * probabilities - 1)
        magnitudes = np.array([np.interp(central_probabilities, GRID, shape) for shape in self.shapes])
        return magnitudes * np.sign(probabilities - 0.5)


@dataclass(frozen=True)
class _Observations:
    """One window's regressors, and the absolute errors that they should explain."""

    regressors: Regressors
    errors: Floats  # (series, steps), in each series' unit; NaN where unknown, and for a series that never errs

    @classmethod
    def of(cls, window: Window) -> "_Observations":
        regressors = window.features.regressors
        unit = np.where(regressors.unit > 0, regressors.unit + TINY, np.nan)
        return cls(regressors, np.abs(window.errors) / unit[:, None])

    def scaled_errors(self, theta: Floats) -> Floats:
        """Returns each error divided by the one that θ expects, `(series, steps)`."""
        return self.errors / self.regressors.expected_errors(theta)


def calibrate(now: ErrorFeatures, windows: Sequence[Window]) -> ErrorDistribution:
    """Estimates the error distribution of the current forecast.

    θ is fitted twice. The first fit shows which series erred more than expected, and the second has that as a feature.
    """
    observations = [_Observations.of(window) for window in windows]
    first_theta = _fit_theta(observations)
    records = _track_records(windows, observations, first_theta, len(now.level))
    overall_record = records.sum(axis=0)

    # A window's errors must not help to predict themselves, so its track record comes from the other windows.
    for number, window in enumerate(windows):
        observed, expected = (overall_record - records[number])[:, window.rows]
        regressors = window.features.regressors.with_track_record(observed, expected)
        observations[number] = _Observations(regressors, observations[number].errors)
    theta = _fit_theta(observations)

    observed, expected = overall_record[:, :-1]
    regressors = now.regressors.with_track_record(observed, expected)
    scale = regressors.unit[:, None] * regressors.expected_errors(theta)
    scaled_errors = [window_observations.scaled_errors(theta) for window_observations in observations]
    shapes = _fit_shapes(scaled_errors, [window.features.classes for window in windows])
    return ErrorDistribution(scale, now.classes, shapes)


def _track_records(
    windows: Sequence[Window], observations: list[_Observations], theta: Floats, series_count: int
) -> Floats:
    """Compares each current series' errors in each window with those that θ expects.

    A window's evidence on a series is the square root of the number of its known errors.

    Returns:
        `(windows, 2, series + 1)`: the mean scaled error times the evidence, and the evidence itself, which is what the
        first would be if the errors were as expected. The last column is zero, and is what a row of -1 picks.
    """
    records = np.zeros((len(windows), 2, series_count + 1))
    for record, window, window_observations in zip(records, windows, observations, strict=True):
        evidence = np.sqrt((~np.isnan(window_observations.errors)).sum(axis=1))
        total = np.nansum(window_observations.scaled_errors(theta).clip(0, MAX_ERROR_RATIO), axis=1)
        record[0, window.rows] = total / evidence.clip(1)
        record[1, window.rows] = evidence
    records[..., -1] = 0
    return records


def _fit_theta(observations: list[_Observations]) -> Floats:
    """Fits θ by a gamma regression with a log link, with a ridge penalty on its distance from the usual θ."""
    sample = _sample_cells(observations)
    if sample is None:
        return USUAL_THETA
    design, errors = sample
    slope_penalty = SLOPE_PENALTY / len(observations) * (1 + len(errors) / CELLS_PER_SLOPE_PENALTY)
    penalties = np.full(len(USUAL_THETA), slope_penalty)
    penalties[0] = CONSTANT_PENALTY
    penalty = np.diag(penalties)

    # This is Fisher scoring. With a log link, the curvature does not depend on θ.
    curvature = design.T @ design + penalty
    theta = USUAL_THETA.copy()
    for _ in range(FIT_ITERATIONS):
        misfit = np.minimum(errors / np.exp(design @ theta), MAX_ERROR_RATIO) - 1
        gradient = design.T @ misfit - penalty @ (theta - USUAL_THETA)
        theta += np.linalg.solve(curvature, gradient).clip(-MAX_THETA_STEP, MAX_THETA_STEP)
    return theta


def _sample_cells(observations: list[_Observations]) -> tuple[Floats, Floats] | None:
    """Picks evenly spaced cells among the known errors of all windows.

    Returns:
        Their features, `(cells, features)`, and their errors, `(cells,)`; or None if no error is known.
    """
    known_cells = [np.flatnonzero(~np.isnan(window.errors)) for window in observations]
    cell_count = sum(map(len, known_cells))
    if not cell_count:
        return None
    stride = math.ceil(cell_count / MAX_FITTED_CELLS)
    if stride % 2 == 0:  # an even stride would sample only some steps of an even horizon
        stride += 1

    horizon = observations[0].errors.shape[1]
    designs = []
    errors = []
    cells_before = 0
    for window, cells in zip(observations, known_cells, strict=True):
        first = -cells_before % stride  # the stride runs on from the window before
        rows, steps = np.divmod(cells[first::stride], horizon)
        designs.append(window.regressors.design_matrix(rows, steps))
        errors.append(window.errors[rows, steps])
        cells_before += len(cells)
    return np.concatenate(designs), np.concatenate(errors)


def _fit_shapes(scaled_errors: list[Floats], classes: list[Ints]) -> Floats:
    """Returns the shapes, `(classes, len(GRID))`, from each window's scaled errors and the classes of its series.

    A class with few errors of its own leans on those of all classes, and with few of those, on Student's t. Large
    series err together, so a few windows show only a few of their errors, and their quantiles are widened for that.
    """
    student = special.stdtrit(USUAL_DEGREES_OF_FREEDOM, (1 + GRID) / 2)
    usual_shape = student / student.mean()
    shapes = np.tile(usual_shape, (len(CLASS_BOUNDARIES) + 1, 1))
    if not scaled_errors:
        return shapes
    overall_shape, _ = _blend_quantiles(scaled_errors, usual_shape)
    for size_class in range(len(shapes)):
        class_errors = [
            errors[window_classes == size_class] for errors, window_classes in zip(scaled_errors, classes, strict=True)
        ]
        shape, evidence = _blend_quantiles(class_errors, overall_shape)
        shapes[size_class] = shape * (1 + WIDENING * (1 + student**2) / (evidence + WIDENING_OFFSET))
    return shapes


def _blend_quantiles(scaled_errors: list[Floats], prior_shape: Floats) -> tuple[Floats, float]:
    """Blends the quantiles of the windows' errors with a prior shape, by how many independent errors they are worth.

    Returns:
        The shape, and that number of errors.
    """
    by_window = [np.minimum(errors[~np.isnan(errors)], MAX_SCALED_ERROR) for errors in scaled_errors]
    pooled = np.concatenate(by_window)
    if not len(pooled):
        return prior_shape, float(USUAL_SHAPE_EVIDENCE)
    evidence = _independent_error_count(by_window, pooled)
    weight = (evidence + MIN_EVIDENCE) / (evidence + USUAL_SHAPE_EVIDENCE)
    quantiles = np.interp(GRID * (len(pooled) - 1), np.arange(len(pooled)), np.sort(pooled))
    return weight * quantiles + (1 - weight) * prior_shape, evidence


def _independent_error_count(by_window: list[Floats], pooled: Floats) -> float:
    """Estimates how many independent errors these are worth, from how much the windows' means differ.

    The mean of n independent errors has 1 / n of their variance.
    """
    means = [np.minimum(errors, MAX_ERROR_RATIO).mean() for errors in by_window if len(errors)]
    variance_of_means = np.var(means, ddof=1) if len(means) > 1 else ASSUMED_WINDOW_VARIANCE
    variance = np.minimum(pooled, MAX_ERROR_RATIO).var()
    return float(min(len(pooled), len(means) * variance / (variance_of_means + MIN_WINDOW_VARIANCE)))
