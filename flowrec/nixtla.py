"""FlowRec as a reconciler for hierarchicalforecast's `HierarchicalReconciliation`."""

import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from hierarchicalforecast.methods import HReconciler
from scipy import special

from flowrec.arguments import DRAWS
from flowrec.arrays import Floats
from flowrec.calibration import GRID, Spread
from flowrec.errors import InputError, SolverError
from flowrec.hierarchy import Hierarchy
from flowrec.reconciliation import Result, reconcile
from flowrec.sampling import draw, interval_names
from flowrec.solvers.problem import Status
from flowrec.weights import FROM_RESIDUALS


def _label(option: Any) -> Any:
    """For the column's name: a digest of an array or mapping, so that two reconcilers never share a column."""
    if not (isinstance(option, Mapping) or np.ndim(option)):
        return option
    items = option.items() if isinstance(option, Mapping) else enumerate(np.asarray(option))
    return f"{zlib.crc32(repr([(key, np.asarray(value).tolist()) for key, value in items]).encode()):08x}"


class FlowRec(HReconciler):
    """Takes the options of `reconcile`; `result` keeps the last solve.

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
        self._init_params = {key: _label(v) for key, v in shown.items() if v is not None}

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
        known = y_insample is not None and y_hat_insample is not None
        if self.insample and not known:
            raise InputError(f"weights={self.options['weights']!r} needs `Y_df` with each model's in-sample forecasts")
        self._residuals = y_insample - y_hat_insample if known else None
        self._sigmas, self._count, self._seed = sigmah, num_samples or DRAWS, seed or 0
        self.fitted = True
        return self

    def _reconcile(self, S: Any, y_hat: Floats, count: int, level: Any = None) -> Result:
        rows = self.ids or [f"row {row}" for row in range(S.shape[0])]
        if len(rows) != S.shape[0]:
            raise InputError(f"`ids` names {len(rows):,} series, but `S_df` has {S.shape[0]:,} rows")
        tree = Hierarchy.from_matrix(S, rows, columns=rows[S.shape[0] - S.shape[1] :])
        drawn: dict[str, Any] = (
            {"samples": self._samples(y_hat, count), "levels": level, "seed": self._seed} if count else {}
        )
        result = reconcile(tree, y_hat, residuals=self._residuals, **self.options | drawn)
        if result.status is Status.NOT_CONVERGED:
            raise SolverError("the reconciliation did not converge")
        return result

    def _samples(self, y_hat: Floats, count: int) -> Any:
        """Normal with the base forecasts' own spread, if that was given; and else drawn from the residuals."""
        if self._sigmas is None and self._residuals is None:
            raise InputError("intervals need the base forecasts' intervals, or `Y_df` with their in-sample forecasts")
        if self._sigmas is None:
            return count
        spread = Spread(np.asarray(self._sigmas, float), np.zeros(len(y_hat), int), special.ndtri((1 + GRID) / 2)[None])
        residuals = np.zeros((len(y_hat), 1)) if self._residuals is None else self._residuals
        return y_hat[..., None] + np.stack(list(draw(spread, residuals, count, self._seed)), axis=1)

    def predict(self, S: Any, y_hat: Floats, level: list[int] | None = None) -> dict[str, Floats]:
        if not self.fitted:
            raise InputError("call `fit` before `predict`")
        self.result = self._reconcile(S, y_hat, self._count if level else 0, level)
        if not level:
            return {"mean": self.result.values}
        self.sampler = partial(self._reconcile, S, y_hat)
        lows, highs = zip(*map(interval_names, sorted(level)), strict=True)
        ends = [self.result.intervals[name] for name in (*lows[::-1], *highs)]
        return {"mean": self.result.values, "quantiles": np.stack(ends, axis=-1)}

    def sample(self, num_samples: int) -> Floats:
        """Series × horizon × sample, after a call with `level`."""
        return np.asarray(self.sampler(max(num_samples, 2)).samples[..., :num_samples])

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
