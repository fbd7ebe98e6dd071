"""The record that every step of reading fills in: what the files hold, how each was understood, and every problem."""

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
    """What reading a config's files has given so far.

    A fault in one file does not stop the others from being read, so that the user learns of all faults at once.
    While there are `problems`, any of the contents may therefore be missing.
    """

    config: Config

    # What the store holds.
    snapshot: int = 0  # the number of the stored history that the files are laid over; 0 if there is none
    timeline: Timeline = field(default_factory=Timeline)

    # What the files hold.
    history: History | None = None  # the stored history with the files laid over it
    given_structure: Structure | None = None  # the structure of a paths or matrix file
    structure: Structure | None = None  # the structure of `history`: the given one, or the one that its keys spell
    costs: dict[Edge, float] = field(default_factory=dict)
    rules: dict[str, Rules] = field(default_factory=dict)  # by the name of the reconciler
    holidays: list[Holiday] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)  # each file's SHA-256, by its name

    # What the user is told.
    problems: list[str] = field(default_factory=list)  # the faults that stop a run
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how each file was understood
    omissions: list[str] = field(default_factory=list)  # the notes that say what was left out or overruled
    changes: str = ""  # such as "120 new values, 3 corrected"

    # What one step of reading has decided, and later steps follow.
    proven_totals: list[list[str]] = field(default_factory=list)  # the keys of series that are sums of others
    respellings: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: {"SOUTH": "South"}
    resumed_at: dict[str, int] = field(default_factory=dict)  # the last stored period, by each query that starts before

    @contextmanager
    def collecting_problems(self) -> Iterator[None]:
        """Catches an `InputError` of the block, and adds its lines to `problems`."""
        try:
            yield
        except InputError as error:
            self.problems += [line for line in str(error).split("\n") if line not in self.problems]

    def omit(self, note: str) -> None:
        """Notes that something was left out or overruled. A run prints such a note too, and not only `check`."""
        self.notes.append(note)
        self.omissions.append(note)

    def record_table(self, table: Table) -> None:
        """Takes over a table's notes and warnings. A file that is read twice in the same way is recorded once."""
        description = table.describe()
        if description not in self.notes:
            self.notes.append(description)
            self.omissions += [f"{table.name}: {text}" for text in table.omissions]
            self.warnings += table.warnings

    @property
    def remark_count(self) -> int:
        """Counts the remarks, which are the omissions and the warnings. Reading clean files adds none."""
        return len(self.omissions) + len(self.warnings)

    def register_source(self, name: str) -> Path:
        """Returns the path of a file that the config names, having checked its size and noted its digest."""
        path = self.config.file(name)
        if path.is_file() and name not in self.sources:
            require_small(path)
            with path.open("rb") as file:
                self.sources[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return path

    def without_partial_start(self, name: str, cells: Cells) -> Cells:
        """Drops the first period of a query that may have started in the middle of it. The store has all of it."""
        if name not in self.resumed_at or not len(cells):
            return cells
        first_period = cells.period[0]
        if first_period < self.resumed_at[name] and first_period < cells.period[-1]:
            return cells.only(cells.period > first_period)
        return cells

    def bottom_series_count(self, cutoff: int) -> int:
        """Counts the bottom series that a run with this cutoff knows, before any event."""
        assert self.history
        return self.given_structure.n_bottom if self.given_structure else len(self.history.index.series(cutoff))
