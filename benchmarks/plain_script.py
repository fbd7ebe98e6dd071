"""The job of the operations benchmark, as a user of statsforecast and hierarchicalforecast would write it."""

import sys

import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUpSparse, MinTraceSparse
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

if __name__ == "__main__":
    rows = pd.read_csv(sys.argv[1], parse_dates=["ds"])
    rows["path"] = rows.origin + ">" + rows.carrier + ">" + rows.dest
    paths = rows.pivot_table("y", "path", "ds", "sum", 0)
    parts = rows.drop_duplicates("path").set_index("path").loc[paths.index]
    sums = [
        parts.origin,
        parts.carrier,
        parts.dest,
        parts.origin + "->" + parts.carrier,
        parts.carrier + "->" + parts.dest,
    ]
    levels = [pd.get_dummies(names, dtype=float).T for names in (*sums, paths.index.to_series())]
    S = pd.concat(levels).rename_axis(index="unique_id", columns=None)
    history = (S @ paths).stack().rename("y").reset_index()

    models = StatsForecast([AutoETS(season_length=7)], freq="D", n_jobs=2)
    reconcilers = HierarchicalReconciliation([MinTraceSparse("ols", nonnegative=True), BottomUpSparse()])
    tags = {str(k): level.index.to_numpy() for k, level in enumerate(levels)}
    for back in (21, 14, 7, 0):
        base = models.forecast(7, history[history.ds <= history.ds.max() - pd.Timedelta(days=back)])
        reconciled = reconcilers.reconcile(base, tags, S.reset_index()).set_index(["unique_id", "ds"])
        if back:
            errors = reconciled.sub(history.set_index(["unique_id", "ds"]).y, axis=0).dropna()
            print((errors**2).mean() ** 0.5)
    reconciled.to_parquet(sys.argv[2])
