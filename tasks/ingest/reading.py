"""What reading a config's files has found so far: their content, how each was understood, and every problem."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from flowrec.errors import InputError
from flowrec.network import Edge
from flowrec.structure import Structure
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.archives import require_small
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.store.history import History


@dataclass
class Reading:
    config: Config
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how each file was understood
    sources: dict[str, str] = field(default_factory=dict)  # each file's SHA-256
    snapshot: int = 0  # the stored history that the files were laid over
    history: History | None = None
    changes: str = ""
    given: Structure | None = None  # from a paths or matrix file
    structure: Structure | None = None
    costs: dict[Edge, float] = field(default_factory=dict)
    rules: dict[str, Rules] = field(default_factory=dict)
    timeline: Timeline = field(default_factory=Timeline)
    holidays: list[Holiday] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)  # the notes that say what was left out or overruled
    warnings: list[str] = field(default_factory=list)
    totals: list[list[str]] = field(default_factory=list)  # the keys of series that proved to be sums of others
    respelt: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: the label that stands for another
    resumed: dict[str, int] = field(default_factory=dict)  # queries that began before the last stored period; and that

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems += [line for line in str(error).split("\n") if line not in self.problems]

    def omit(self, *notes: str) -> None:
        self.notes += notes
        self.omissions += notes

    def account(self, table: Table) -> None:
        if table.describe() not in self.notes:
            self.notes.append(table.describe())
            self.omissions += [f"{table.name}: {text}" for text in table.omissions]
            self.warnings += table.warnings

    def whole_periods(self, name: str, cells: Cells) -> Cells:
        """Without the first period of a query that may have begun in the middle of it. The store has that one."""
        partial = name in self.resumed and len(cells) and cells.period[0] < min(self.resumed[name], cells.period[-1])
        return cells.only(cells.period > cells.period[0]) if partial else cells

    def size(self, cutoff: int) -> int:
        """The number of bottom series that a run as of this cutoff knows, before any event."""
        assert self.history
        return self.given.n_bottom if self.given else len(self.history.index.series(cutoff))

    def source(self, name: str) -> Path:
        path = self.config.file(name)
        if path.is_file() and name not in self.sources:
            require_small(path)
            with path.open("rb") as file:
                self.sources[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return path
