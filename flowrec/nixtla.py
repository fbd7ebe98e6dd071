"""FlowRec as a reconciler for hierarchicalforecast's `HierarchicalReconciliation`."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from hierarchicalforecast.methods import HReconciler

from flowrec.arrays import Floats
from flowrec.errors import InputError, SolverError
from flowrec.hierarchy import Hierarchy
from flowrec.reconciliation import Result, reconcile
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

    def fit(self, S: Any, y_hat: Floats, y_insample: Any = None, y_hat_insample: Any = None, **_: Any) -> "FlowRec":
        if self.insample and (y_insample is None or y_hat_insample is None):
            raise InputError(f"weights={self.options['weights']!r} needs `Y_df` with each model's in-sample forecasts")
        self._residuals = y_insample - y_hat_insample if self.insample else None
        self.fitted = True
        return self

    def predict(self, S: Any, y_hat: Floats, level: list[int] | None = None) -> dict[str, Floats]:
        if level is not None:
            raise InputError("FlowRec gives point forecasts here; `flowrec run` with `levels` gives intervals")
        if not self.fitted:
            raise InputError("call `fit` before `predict`")
        rows = self.ids or [f"row {row}" for row in range(S.shape[0])]
        if len(rows) != S.shape[0]:
            raise InputError(f"`ids` names {len(rows):,} series, but `S_df` has {S.shape[0]:,} rows")
        tree = Hierarchy.from_matrix(S, rows, columns=rows[S.shape[0] - S.shape[1] :])
        self.result = reconcile(tree, y_hat, residuals=self._residuals, **self.options)
        if self.result.status is Status.NOT_CONVERGED:
            raise SolverError("the reconciliation did not converge")
        return {"mean": self.result.values}

    def fit_predict(
        self, S: Any, y_hat: Floats, y_insample: Any = None, y_hat_insample: Any = None, level: list[int] | None = None
    ) -> dict[str, Floats]:
        return self.fit(S, y_hat, y_insample, y_hat_insample).predict(S, y_hat, level)

    __call__ = fit_predict
