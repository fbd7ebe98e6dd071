"""`Project`: the commands as methods, which return values and print nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, overload

import pandas as pd

from flowrec.errors import InputError
from flowrec.flows.interface import command_process as calling
from flowrec.flows.new_project import start_project
from flowrec.flows.operations import apply_events, roll_back
from flowrec.flows.schedules.cron import validate_crons
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.outputs import require_no_input
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export.frame import export
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.health.status import status
from flowrec.tasks.ingest.check import check
from flowrec.tasks.progress import say
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.run.executor import Patient
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version, all_versions
from flowrec.tasks.tracking.comparing import compare
from flowrec.tasks.views import versions
from flowrec.tasks.views.whatif import WhatIf, what_if

File = str | PathLike[str]
Events = File | Mapping[str, Any] | Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Published:
    """A version. `failures` names the models and reconcilers that it had to do without."""

    number: int
    as_of: str
    model: str
    reconciler: str
    warnings: list[str]
    failures: list[str]


class Project:
    """A config file and its store. The file is read anew for each call.

    Bad input raises `flowrec.InputError`, and any other failure `flowrec.FlowRecError`. Progress and warnings go to the
    logger `flowrec`.
    """

    def __init__(self, config: File) -> None:
        self._path = Path(config).absolute()
        load_config(self._path)

    def __repr__(self) -> str:
        return f"Project({str(self._path)!r})"

    @classmethod
    def init(cls, folder: File, source: File | None = None) -> Self:
        """Writes the example, or a config with guesses at the history in `source`."""
        return cls(start_project(Path(folder), None if source is None else Path(source))[0])

    def check(self) -> list[str]:
        """How each input was understood, and the warnings. Raises with every problem, if there is any."""
        lines, problems = check(self._config)
        if problems:
            raise InputError("\n".join(problems))
        validate_crons(self._config.schedule)
        return lines

    def run(self, as_of: Any = None) -> Published:
        """As the command does, with Prefect and Dask, in a process of its own."""
        return self._numbered(calling.call("run", self._path, None if as_of is None else str(as_of)))

    def backfill(self, start: Any, end: Any, every: int = 1) -> list[Published]:
        """The versions that are new. A date that fails raises, once the others are published."""
        return [self._numbered(one) for one in calling.call("backfill", self._path, str(start), str(end), int(every))]

    @overload
    def update(self, events: Events | None = None, dry_run: Literal[False] = False) -> Published | None: ...
    @overload
    def update(self, events: Events | None = None, *, dry_run: Literal[True]) -> WhatIf: ...
    def update(self, events: Events | None = None, dry_run: bool = False) -> Published | WhatIf | None:
        """Applies a file of events, one or several as mappings, or else the inbox. None if nothing was new.

        A bad event raises, once the others are published. A dry run changes nothing, and lists the bad ones.
        """
        given = (
            str(Path(events))
            if isinstance(events, str | PathLike)
            else [events]
            if isinstance(events, Mapping)
            else events
        )
        if dry_run:
            return what_if(self._config, given)
        version = apply_events(self._config, given, Patient(), say)
        return self._published(version) if version else None

    def rollback(self, to: int) -> Published:
        """Publishes that version's forecast anew, and revokes the events since."""
        return self._published(roll_back(self._config, int(to), Patient())[0])

    def versions(self) -> pd.DataFrame:
        """`version`, `published`, `kind`, `as_of`, `state` and `events`."""
        return versions.listing(self._config)

    def diff(self, first: int, second: int) -> pd.DataFrame:
        """`unique_id`, `level`, `ds`, `before`, `after` and `change`, wherever the two versions differ."""
        return versions.diff(self._config, first, second)

    def export(
        self,
        as_of: Any = None,
        *,
        all: bool = False,
        why: bool = False,
        freq: str | None = None,
        version: int | None = None,
    ) -> pd.DataFrame:
        """The standing forecast, or an earlier one."""
        return export(self._config, None if as_of is None else str(as_of), all, why, freq, version)

    def status(self) -> dict[str, Any]:
        """As `flowrec status --json` prints it."""
        return status(self._config).record()

    def compare(self, output: File | None = None) -> pd.DataFrame:
        """The leaderboard across nights, best first. With `output`, the HTML report is written there."""
        if target := None if output is None else Path(output):
            require_no_input(target, self._config, self._path)
        return compare(self._config, target).pairs

    def prune(self, keep: int | None = None, dry_run: bool = False) -> dict[str, float]:
        """How many `versions`, `files` and `megabytes` go, and how many versions are `kept`."""
        if keep is not None and keep < 1:
            raise InputError(f"`keep` must be 1 or more, not {keep}")
        if dry_run:
            return asdict(prune(self._config, keep, True))
        with reporting(self._config, "prune"):
            return asdict(prune(self._config, keep))

    def serve(self) -> None:
        """Runs the schedules until it is interrupted."""
        calling.call("serve", self._path)

    def ui(self, port: int = 8040) -> None:
        """Serves the page on 127.0.0.1 until it is interrupted."""
        calling.call("ui", self._path, int(port))

    @property
    def _config(self) -> Config:
        return load_config(self._path)

    def _numbered(self, number: int) -> Published:
        return self._published(all_versions(Store.of(self._config))[number - 1])

    def _published(self, version: Version) -> Published:
        own = version.manifest(Store.of(self._config))
        notes = (list(own.get(key, ())) for key in ("warnings", "failures"))
        return Published(version.number, version.as_of, own["model"], own["reconciler"], *notes)
