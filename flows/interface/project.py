"""`Project`: the commands as methods, which return values and print nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, overload

import pandas as pd

from flowrec.errors import InputError
from flowrec.flows.interface.command_process import run_in_child
from flowrec.flows.new_project.files import start_project
from flowrec.flows.schedules.cron import check_schedule
from flowrec.flows.update_runs import apply_events, roll_back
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
from flowrec.tasks.tracking.comparison import compare
from flowrec.tasks.views.versions import diff, list_versions
from flowrec.tasks.views.whatif import WhatIf, what_if

File = str | PathLike[str]
Event = Mapping[str, Any]
Events = File | Event | Sequence[Event]


@dataclass(frozen=True)
class Published:
    """A version of the forecast that has been published.

    Attributes:
        number: its number in the list of `Project.versions`.
        as_of: the last time that its run saw.
        model: the model, or the combination of models, that was chosen.
        reconciler: the reconciler that was chosen.
        warnings: what its run or update warned of.
        failures: the models and reconcilers that it had to do without.
    """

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
        self._config_path = Path(config).absolute()
        self._read_config()  # so that a bad config is refused at once

    def __repr__(self) -> str:
        return f"Project({str(self._config_path)!r})"

    @classmethod
    def init(cls, folder: File, source: File | None = None) -> Self:
        """Writes the example, or a config with guesses at the history in `source`, and returns that project."""
        config_path, _ = start_project(Path(folder), None if source is None else Path(source))
        return cls(config_path)

    def check(self) -> list[str]:
        """Returns how each input was understood, and the warnings. Raises with the problems, if there is any."""
        config = self._read_config()
        notes, problems = check(config)
        if problems:
            raise InputError("\n".join(problems))
        return notes + check_schedule(config)

    def run(self, as_of: Any = None) -> Published:
        """Publishes the forecast as of a time, by default the end of the history.

        It runs in a process of its own, and uses Prefect and Dask just as the command does.
        """
        number = run_in_child("run", self._config_path, _optional_text(as_of))
        return self._describe_versions([number])[0]

    def backfill(self, start: Any, end: Any, every: int = 1) -> list[Published]:
        """Runs every `every`-th as-of from `start` to `end`, and returns the versions that are new.

        If an as-of fails, this raises once the others are published.
        """
        numbers = run_in_child("backfill", self._config_path, str(start), str(end), int(every))
        return self._describe_versions(numbers)

    @overload
    def update(self, events: Events | None = None, dry_run: Literal[False] = False) -> Published | None: ...
    @overload
    def update(self, events: Events | None = None, *, dry_run: Literal[True]) -> WhatIf: ...
    def update(self, events: Events | None = None, dry_run: bool = False) -> Published | WhatIf | None:
        """Applies a file of events, one or several as mappings, or else the inbox. Returns None if nothing was new.

        A bad event raises, once the others are published. A dry run changes nothing, and lists the bad ones.
        """
        config = self._read_config()
        file_or_list = _as_file_or_list(events)
        if dry_run:
            return what_if(config, file_or_list)
        version = apply_events(config, file_or_list, Patient(), show=say)
        return _describe(Store.of(config), version) if version else None

    def rollback(self, to: int) -> Published:
        """Publishes the forecast of version `to` anew, and revokes the events since."""
        config = self._read_config()
        version, _ = roll_back(config, int(to), Patient())
        return _describe(Store.of(config), version)

    def versions(self) -> pd.DataFrame:
        """Lists the versions, with the columns `version`, `published`, `kind`, `as_of`, `state` and `events`."""
        return list_versions(self._read_config())

    def diff(self, first: int, second: int) -> pd.DataFrame:
        """Returns `unique_id`, `level`, `ds`, `before`, `after` and `change`, wherever the two versions differ."""
        return diff(self._read_config(), first, second)

    def export(
        self,
        as_of: Any = None,
        *,
        all: bool = False,
        why: bool = False,
        freq: str | None = None,
        version: int | None = None,
    ) -> pd.DataFrame:
        """Returns the standing forecast, or an earlier one.

        Args:
            as_of: gives the forecast that stood for this as-of.
            all: gives every model × reconciler of that run.
            why: adds the parts of each number, and the models' weights.
            freq: a coarser frequency of the config's `temporal`.
            version: gives the version of this number, instead of an as-of's.
        """
        return export(self._read_config(), _optional_text(as_of), all, why, freq, version)

    def status(self) -> dict[str, Any]:
        """Returns the pipeline's health, as `flowrec status --json` prints it."""
        return status(self._read_config()).record()

    def compare(self, output: File | None = None) -> pd.DataFrame:
        """Returns the leaderboard across nights, best first. With `output`, the HTML report is written there."""
        config = self._read_config()
        report_path = None if output is None else Path(output)
        if report_path:
            require_no_input(report_path, config, self._config_path)
        return compare(config, report_path).pairs

    def prune(self, keep: int | None = None, dry_run: bool = False) -> dict[str, float]:
        """Removes all but the last `keep` as-ofs, by default as many as the config says.

        Returns how many `versions`, `files` and `megabytes` go, and how many versions are `kept`.
        """
        if keep is not None and keep < 1:
            raise InputError(f"`keep` must be 1 or more, not {keep}")
        config = self._read_config()
        if dry_run:
            return asdict(prune(config, keep, dry_run=True))
        with reporting(config, "prune"):
            return asdict(prune(config, keep))

    def serve(self) -> None:
        """Runs the schedules until it is interrupted. This needs Prefect."""
        run_in_child("serve", self._config_path)

    def ui(self, port: int = 8040) -> None:
        """Serves the page on 127.0.0.1 until it is interrupted."""
        run_in_child("ui", self._config_path, int(port))

    def _read_config(self) -> Config:
        return load_config(self._config_path)

    def _describe_versions(self, numbers: list[int]) -> list[Published]:
        store = Store.of(self._read_config())
        versions = all_versions(store)
        return [_describe(store, versions[number - 1]) for number in numbers]


def _describe(store: Store, version: Version) -> Published:
    manifest = version.manifest(store)
    return Published(
        number=version.number,
        as_of=version.as_of,
        model=manifest["model"],
        reconciler=manifest["reconciler"],
        warnings=list(manifest.get("warnings", ())),
        failures=list(manifest.get("failures", ())),
    )


def _optional_text(time: Any) -> str | None:
    """Turns a time, which may be a date, a timestamp or a number, into the text that a command would be given."""
    return None if time is None else str(time)


def _as_file_or_list(events: Events | None) -> str | Sequence[Event] | None:
    if isinstance(events, str | PathLike):
        return str(Path(events))
    if isinstance(events, Mapping):
        return [events]
    return events
