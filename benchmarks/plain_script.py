"""The job of the operations benchmark, as a user of statsforecast and hierarchicalforecast would write it.

It fits a sample of the series, and says how much longer the others would have taken.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import MinTraceSparse
from scipy import sparse
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

if __name__ == "__main__":
    rows, count = pd.read_parquet(sys.argv[1]), int(sys.argv[2])
    paths = rows.pivot_table("y", ["depot", "hub", "district"], "ds", "sum", 0, observed=True)
    parts = paths.index.to_frame()
    levels = [parts.groupby(level=keys, observed=True).ngroup() for keys in ([0], [1], [2], [0, 1], [1, 2], [0, 1, 2])]
    S = sparse.vstack([sparse.csr_matrix((np.ones(len(one)), (one, range(len(one))))) for one in levels], "csr")
    history = pd.DataFrame(S @ paths.to_numpy(float), columns=paths.columns).rename_axis("unique_id")
    sample = history.sample(count, random_state=0).stack().rename("y").reset_index()

    models, fitting = StatsForecast([AutoETS(season_length=7)], freq="D", n_jobs=2), 0.0
    for back in (35, 28, 21, 14, 7, 0):
        started, seen = time.perf_counter(), history.iloc[:, : history.shape[1] - back]
        fitted = models.forecast(7, sample[sample.ds <= seen.columns[-1]])
        fitting += time.perf_counter() - started
        base = seen.iloc[:, -7:].to_numpy().copy()  # the last week stands in for the series that were not fitted
        base[fitted.unique_id.unique()] = fitted.AutoETS.to_numpy().reshape(-1, 7)
        MinTraceSparse("ols").fit_predict(S, base)
    print(json.dumps({"seconds for the other series": fitting * (len(history) / count - 1)}))
