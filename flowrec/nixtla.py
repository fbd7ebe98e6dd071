"""FlowRec as a reconciler for hierarchicalforecast's `HierarchicalReconciliation`."""

import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from hierarchicalforecast.methods import HReconciler
from scipy import special

from flowrec.arguments import DEFAULT_SAMPLE_COUNT
from flowrec.arrays import Floats
from flowrec.calibration import GRID, ErrorDistribution
from flowrec.errors import InputError, SolverError
from flowrec.hierarchy import Hierarchy
from flowrec.reconciliation import Result, reconcile
from flowrec.sampling import draw, interval_names
from flowrec.solvers.problem import Status
from flowrec.weights import FROM_RESIDUALS


class FlowRec(HReconciler):
    """A reconciler that takes the options of `reconcile`. Its attribute `result` keeps the last solve.

    A reconciler is not told the ids, so arrays follow the rows of `S_df`. To give options by id, pass its ids as `ids`.
    The output column is `<model>/FlowRec`, followed by the options given.
    """

    is_sparse_method = True

    def __init__(
        self, loss: Any = "l2", weights: Any = None, *, nonnegative: bool = False, ids: Any = None, **options: Any
    ) -> None:
        self.ids = None if ids is None else [str(name) for name in ids]
        self.options = {"loss": loss, "weights": weights, **options}
        if nonnegative:
            if isinstance(options.get("lower"), Mapping):
                raise InputError("give `lower` by id or `nonnegative`, not both")
            self.options["lower"] = np.maximum(options.get("lower", 0.0), 0.0)
        self.insample = isinstance(weights, str) and weights in FROM_RESIDUALS
        self.result: Result | None = None
        shown = {"loss": None if loss == "l2" else loss, "weights": weights, "nonnegative": nonnegative, **options}
        # hierarchicalforecast builds the column's name from this.
        self._init_params = {key: _label_in_column_name(value) for key, value in shown.items() if value is not None}

    def fit(
        self,
        S: Any,
        y_hat: Floats,
        y_insample: Any = None,
        y_hat_insample: Any = None,
        sigmah: Any = None,
        num_samples: int | None = None,
        seed: int | None = None,
        **_: Any,
    ) -> "FlowRec":
        """Keeps what `predict` needs for weights and intervals. `sigmah` is the base forecasts' standard deviation."""
        has_residuals = y_insample is not None and y_hat_insample is not None
        if self.insample and not has_residuals:
            raise InputError(f"weights={self.options['weights']!r} needs `Y_df` with each model's in-sample forecasts")
        self._residuals = y_insample - y_hat_insample if has_residuals else None
        self._deviations = sigmah
        self._sample_count = num_samples or DEFAULT_SAMPLE_COUNT
        self._seed = seed or 0
        self.fitted = True
        return self

    def _reconcile(self, S: Any, y_hat: Floats, sample_count: int, levels: list[int] | None = None) -> Result:
        """Reconciles the base forecasts, and this many samples of them. The last rows of `S` are the bottom series."""
        series_count, n_bottom = S.shape
        ids = self.ids or [f"row {row}" for row in range(series_count)]
        if len(ids) != series_count:
            raise InputError(f"`ids` names {len(ids):,} series, but `S_df` has {series_count:,} rows")
        hierarchy = Hierarchy.from_matrix(S, ids, columns=ids[series_count - n_bottom :])
        options = dict(self.options)
        if sample_count:
            options.update(samples=self._samples_argument(y_hat, sample_count), levels=levels, seed=self._seed)
        result = reconcile(hierarchy, y_hat, residuals=self._residuals, **options)
        if result.status is Status.NOT_CONVERGED:
            raise SolverError("the reconciliation did not converge")
        return result

    def _samples_argument(self, y_hat: Floats, count: int) -> Floats | int:
        """Returns normal samples if the base forecasts' deviations were given.

        Otherwise it returns the count, which tells `reconcile` to draw that many from the residuals.
        """
        if self._deviations is None and self._residuals is None:
            raise InputError("intervals need the base forecasts' intervals, or `Y_df` with their in-sample forecasts")
        if self._deviations is None:
            return count
        half_normal = special.ndtri((1 + GRID) / 2)
        one_class = np.zeros(len(y_hat), int)
        distribution = ErrorDistribution(np.asarray(self._deviations, float), one_class, half_normal[None])
        residuals = np.zeros((len(y_hat), 1)) if self._residuals is None else self._residuals
        errors_by_step = draw(distribution, residuals, count, self._seed)
        return y_hat[..., None] + np.stack(list(errors_by_step), axis=1)

    def predict(self, S: Any, y_hat: Floats, level: list[int] | None = None) -> dict[str, Floats]:
        """Returns "mean", `(series, steps)`; and with `level`, the intervals' ends, lowest first, as "quantiles"."""
        if not self.fitted:
            raise InputError("call `fit` before `predict`")
        self.result = self._reconcile(S, y_hat, self._sample_count if level else 0, level)
        if not level:
            return {"mean": self.result.values}
        self.sampler = partial(self._reconcile, S, y_hat)
        low_names, high_names = zip(*map(interval_names, sorted(level)), strict=True)
        ends = [self.result.intervals[name] for name in (*reversed(low_names), *high_names)]
        return {"mean": self.result.values, "quantiles": np.stack(ends, axis=-1)}

    def sample(self, num_samples: int) -> Floats:
        """Returns reconciled samples, `(series, steps, samples)`. It needs an earlier `predict` with `level`."""
        result = self.sampler(max(num_samples, 2))  # `reconcile` draws no fewer than two
        return np.asarray(result.samples[..., :num_samples])

    def fit_predict(
        self,
        S: Any,
        y_hat: Floats,
        y_insample: Any = None,
        y_hat_insample: Any = None,
        level: list[int] | None = None,
        sigmah: Any = None,
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> dict[str, Floats]:
        self.fit(S, y_hat, y_insample, y_hat_insample, sigmah, num_samples, seed)
        return self.predict(S, y_hat, level)

    __call__ = fit_predict


def _label_in_column_name(option: Any) -> Any:
    """Returns the option, or a digest if it is an array or a mapping, so that no two reconcilers share a column."""
    if isinstance(option, Mapping):
        entries = list(option.items())
    elif np.ndim(option):
        entries = list(enumerate(np.asarray(option)))
    else:
        return option
    text = repr([(key, np.asarray(value).tolist()) for key, value in entries])
    return f"{zlib.crc32(text.encode()):08x}"
