"""`flowrec reconcile`: the library's `reconcile`, on files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flowrec
from flowrec.errors import FlowRecError, InputError, nearest, some
from flowrec.frames import Layout
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.constraints import EXPECTED, read_constraints_at
from flowrec.tasks.ingest.formats.series import read_base, read_bounds_at, read_weights
from flowrec.tasks.ingest.formats.structures import read_matrix, read_paths
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.grouped import grouped
from flowrec.tasks.progress import say, warn
from flowrec.weights import FROM_RESIDUALS, NAMED
from flowrec.writing import require_other_than, write_frame


def reconcile_files(
    base: str,
    paths: str | None,
    matrix: str | None,
    groups: list[str] | None,
    loss: str,
    weights: str | None,
    residuals: str | None,
    nonnegative: bool,
    lower: float | None,
    upper: float | None,
    bounds: str | None,
    fixed: list[str] | None,
    constraints: str | None,
    integer: bool,
    output: str | None,
    **form: Any,
) -> None:
    if form["delimiter"] and len(form["delimiter"].encode()) != 1:
        raise InputError("--delimiter must be one ASCII character")
    if (weights in FROM_RESIDUALS) != bool(residuals):
        raise InputError("--residuals goes with --weights variance or shrink, and they with it")
    if output:
        inputs = base, paths, matrix, weights, residuals, bounds, constraints
        require_other_than(Path(output), map(Path, filter(None, inputs)))
    options, tables = ReadOptions(**form, prefix="--"), list[Table]()
    levels = [
        [name.strip() for name in level.split(",") if name.strip()] for one in groups or () for level in one.split(";")
    ]
    if groups and not all(levels):
        raise InputError("--groups needs the columns of a level, such as region,shop")

    def opened(name: str, *expected: str) -> Table:
        tables.append(read_table(Path(name), options, ["unique_id", "ds", *expected]))
        return tables[-1]

    structure: Structure
    if levels:
        table, structure = grouped(opened(base, *sum(levels, [])), levels)
    else:
        structure, own = (read_paths if paths else read_matrix)(Path(paths or matrix or ""), options)
        table, tables = opened(base), [*tables, own]
    frame, given = read_base(table, structure), dict[str, Any](weights=weights, fixed=fixed)
    if residuals:
        table = opened(residuals, *sum(levels, []))
        given["residuals"] = read_base(grouped(table, levels)[0] if levels else table, structure)
    if weights and weights not in NAMED:
        if not Path(weights).exists():
            raise InputError(f"--weights {weights} is neither a file nor one of {some(NAMED)}{nearest(weights, NAMED)}")
        listed, own = read_weights(Path(weights), options)
        given["weights"], tables = listed.set_index("unique_id").weight, [*tables, own]
    given |= {"lower": max(lower or 0, 0) if nonnegative else lower, "upper": upper}
    if bounds:
        times = Layout.of(structure, frame, base).times
        sides = read_bounds_at(opened(bounds, "lower", "upper"), structure, pd.Index(times.unique()))
        for (side, none), found in zip({"lower": -np.inf, "upper": np.inf}.items(), sides, strict=True):
            found = np.where(np.isnan(found), none if given[side] is None else given[side], found)
            given[side] = found[:, times.unique().get_indexer(times)]
    if constraints:
        times = Layout.of(structure, frame, base).times
        given["constraints"] = read_constraints_at(opened(constraints, *EXPECTED), structure, times)
    for text in (
        text for one in tables for text in (*one.warnings, *(f"{one.name}: {note}" for note in one.omissions))
    ):
        warn(text)
    result = flowrec.reconcile(structure, frame, loss, integer=integer, **given)
    if result.status is flowrec.Status.NOT_CONVERGED:
        raise FlowRecError("the solver did not converge, so nothing was written")
    write_frame(result.values, Path(output) if output else None)
    say(f"{structure}: {result.status}, objective {result.objective:.6g}, incoherence {result.incoherence:.1e}")
