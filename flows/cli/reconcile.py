"""`flowrec reconcile`: the library's `reconcile`, on files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import flowrec
from flowrec.constraints import Constraint
from flowrec.errors import FlowRecError, InputError, did_you_mean, quote_some
from flowrec.frames import LongFrameLayout
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.constraints import CONSTRAINT_COLUMNS, read_constraints_at
from flowrec.tasks.ingest.formats.series import read_base, read_bounds_at, read_weights
from flowrec.tasks.ingest.formats.structures import read_matrix, read_paths
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.grouped import hierarchy_from_groups
from flowrec.tasks.progress import say, warn
from flowrec.weights import FROM_RESIDUALS, NAMED
from flowrec.writing import require_other_than, write_frame

Bound = float | np.ndarray | None  # one number for all, or an array of shape (series, steps)


@dataclass(frozen=True)
class ReconcileArguments:
    """The command's arguments as they were parsed. `flowrec reconcile --help` describes each."""

    base: str
    paths: str | None
    matrix: str | None
    groups: list[str] | None
    loss: str
    weights: str | None
    residuals: str | None
    nonnegative: bool
    lower: float | None
    upper: float | None
    bounds: str | None
    fixed: list[str] | None
    constraints: str | None
    integer: bool
    output: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dates: str | None
    fiscal_offset: int | None
    sheet: str | None


def reconcile_files(arguments: ReconcileArguments) -> None:
    """Reads the files that the arguments name, reconciles the base forecasts, and writes the result."""
    _validate(arguments)
    files = _InputFiles(arguments)
    structure, base = files.read_structure_and_base()
    residuals = files.read_residuals(structure)
    weights = files.read_weights()
    lower, upper = files.read_bounds(structure, base)
    constraints = files.read_constraints(structure, base)
    files.log_warnings()

    reconciled = flowrec.reconcile(
        structure,
        base,
        arguments.loss,
        weights=weights,
        residuals=residuals,
        lower=lower,
        upper=upper,
        fixed=arguments.fixed,
        constraints=constraints,
        integer=arguments.integer,
    )
    if reconciled.status is flowrec.Status.NOT_CONVERGED:
        raise FlowRecError("the solver did not converge, so nothing was written")
    write_frame(reconciled.values, Path(arguments.output) if arguments.output else None)
    quality = f"objective {reconciled.objective:.6g}, incoherence {reconciled.incoherence:.1e}"
    say(f"{structure}: {reconciled.status}, {quality}")


def _validate(arguments: ReconcileArguments) -> None:
    if arguments.delimiter and len(arguments.delimiter.encode()) != 1:
        raise InputError("--delimiter must be one ASCII character")
    needs_residuals = arguments.weights in FROM_RESIDUALS
    if needs_residuals != bool(arguments.residuals):
        raise InputError("--residuals goes with --weights variance or shrink, and they with it")
    if arguments.output:
        inputs = [
            arguments.base,
            arguments.paths,
            arguments.matrix,
            arguments.weights,
            arguments.residuals,
            arguments.bounds,
            arguments.constraints,
        ]
        require_other_than(Path(arguments.output), [Path(file) for file in inputs if file])


def _group_levels(groups: list[str]) -> list[list[str]]:
    """Lists each level's columns. Commas part the columns, and semicolons part several levels in one argument."""
    levels = []
    for argument in groups:
        for level in argument.split(";"):
            columns = [name.strip() for name in level.split(",") if name.strip()]
            if not columns:
                raise InputError("--groups needs the columns of a level, such as region,shop")
            levels.append(columns)
    return levels


class _InputFiles:
    """Reads the command's files, and keeps their tables so that all warnings can be logged once all are read."""

    def __init__(self, arguments: ReconcileArguments) -> None:
        self.arguments = arguments
        self.levels = _group_levels(arguments.groups or [])
        self.group_columns = [column for level in self.levels for column in level]
        self.tables: list[Table] = []
        self.options = ReadOptions(
            encoding=arguments.encoding,
            delimiter=arguments.delimiter,
            decimal=arguments.decimal,
            dates=arguments.dates,
            sheet=arguments.sheet,
            fiscal_offset=arguments.fiscal_offset,
            prefix="--",
        )

    def read_structure_and_base(self) -> tuple[Structure, pd.DataFrame]:
        """Reads both. With `--groups`, the structure comes from the columns of the base forecasts' own file."""
        arguments = self.arguments
        structure: Structure
        if self.levels:
            base_table, structure = hierarchy_from_groups(
                self._read_table(arguments.base, *self.group_columns), self.levels
            )
            return structure, read_base(base_table, structure)
        if arguments.paths:
            structure, structure_table = read_paths(Path(arguments.paths), self.options)
        else:
            structure, structure_table = read_matrix(Path(arguments.matrix or ""), self.options)
        base_table = self._read_table(arguments.base)
        self.tables.append(structure_table)
        return structure, read_base(base_table, structure)

    def read_residuals(self, structure: Structure) -> pd.DataFrame | None:
        if not self.arguments.residuals:
            return None
        table = self._read_table(self.arguments.residuals, *self.group_columns)
        if self.levels:
            table, _ = hierarchy_from_groups(table, self.levels)
        return read_base(table, structure)

    def read_weights(self) -> str | pd.Series | None:
        """Returns the name of a weighting, or else a file's weights by series."""
        name = self.arguments.weights
        if not name or name in NAMED:
            return name
        if not Path(name).exists():
            raise InputError(
                f"--weights {name} is neither a file nor one of {quote_some(NAMED)}{did_you_mean(name, NAMED)}"
            )
        weights, table = read_weights(Path(name), self.options)
        self.tables.append(table)
        return weights.set_index("unique_id").weight

    def read_bounds(self, structure: Structure, base: pd.DataFrame) -> tuple[Bound, Bound]:
        """Returns the lower and upper bounds. The file's overrule those of `--lower`, `--upper` and `--nonnegative`."""
        arguments = self.arguments
        lower = max(arguments.lower or 0, 0) if arguments.nonnegative else arguments.lower
        upper = arguments.upper
        if not arguments.bounds:
            return lower, upper
        times = LongFrameLayout.of(structure, base, arguments.base).times
        distinct_times = times.unique()  # the windows of a cross-validation repeat times
        table = self._read_table(arguments.bounds, "lower", "upper")
        listed_lower, listed_upper = read_bounds_at(table, structure, pd.Index(distinct_times))
        filled_lower = np.where(np.isnan(listed_lower), -np.inf if lower is None else lower, listed_lower)
        filled_upper = np.where(np.isnan(listed_upper), np.inf if upper is None else upper, listed_upper)
        columns = distinct_times.get_indexer(times)
        return filled_lower[:, columns], filled_upper[:, columns]

    def read_constraints(self, structure: Structure, base: pd.DataFrame) -> list[Constraint] | None:
        if not self.arguments.constraints:
            return None
        times = LongFrameLayout.of(structure, base, self.arguments.base).times
        return read_constraints_at(self._read_table(self.arguments.constraints, *CONSTRAINT_COLUMNS), structure, times)

    def log_warnings(self) -> None:
        for table in self.tables:
            for warning in table.warnings:
                warn(warning)
            for omission in table.omissions:
                warn(f"{table.name}: {omission}")

    def _read_table(self, file: str, *expected_columns: str) -> Table:
        table = read_table(Path(file), self.options, ["unique_id", "ds", *expected_columns])
        self.tables.append(table)
        return table
