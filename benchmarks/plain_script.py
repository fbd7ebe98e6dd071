"""The job of the operations benchmark, as a user of statsforecast and hierarchicalforecast would write it.

    python -m benchmarks.plain_script HISTORY_FOLDER SAMPLE_SIZE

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

SEASON = 7
HORIZON = 7
DAYS_HELD_BACK = (35, 28, 21, 14, 7, 0)  # five backtest windows, and then the forecast
PATH_COLUMNS = ["depot", "hub", "district"]
LEVELS = [["depot"], ["hub"], ["district"], ["depot", "hub"], ["hub", "district"], PATH_COLUMNS]


def summing_matrix(paths: pd.MultiIndex) -> sparse.csr_matrix:
    """Returns (series, paths), with the nodes first, then the edges, and the paths last."""
    stops = paths.to_frame()
    blocks = []
    for columns in LEVELS:
        series_of_path = stops.groupby(level=columns, observed=True).ngroup()
        blocks.append(sparse.csr_matrix((np.ones(len(paths)), (series_of_path, range(len(paths))))))
    return sparse.vstack(blocks, "csr")


def main(history_folder: str, sample_size: int) -> None:
    rows = pd.read_parquet(history_folder)
    by_path = rows.pivot_table(values="y", index=PATH_COLUMNS, columns="ds", aggfunc="sum", fill_value=0, observed=True)
    summing = summing_matrix(by_path.index)
    history = pd.DataFrame(summing @ by_path.to_numpy(float), columns=by_path.columns).rename_axis("unique_id")
    sample = history.sample(sample_size, random_state=0).stack().rename("y").reset_index()

    forecaster = StatsForecast([AutoETS(season_length=SEASON)], freq="D", n_jobs=2)
    fitting_seconds = 0.0
    for held_back in DAYS_HELD_BACK:
        started = time.perf_counter()
        seen = history.iloc[:, : history.shape[1] - held_back]
        forecasts = forecaster.forecast(HORIZON, sample[sample.ds <= seen.columns[-1]])
        fitting_seconds += time.perf_counter() - started

        base = seen.iloc[:, -HORIZON:].to_numpy().copy()  # the last week stands in for the series that were not fitted
        base[forecasts.unique_id.unique()] = forecasts.AutoETS.to_numpy().reshape(-1, HORIZON)
        MinTraceSparse("ols").fit_predict(summing, base)

    print(json.dumps({"seconds for the other series": fitting_seconds * (len(history) / sample_size - 1)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
