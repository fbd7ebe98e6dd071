"""Finds the history files that a run need not read again, because the store holds them exactly as they are.

With a file for each day, a run stores a digest of every file in `History.settled_files`. If the next run finds them all
unchanged, it reads only the new day's.
"""

from dataclasses import asdict

from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.arrays import structure_digest
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.history import History


def settings_digest(reading: Reading) -> str:
    """Returns a digest of all settings that shape how the history is judged.

    It is empty under `history.replace` and `history.roll_up`, where no part of the history can be judged by itself.
    """
    config = reading.config
    if config.history.replace or config.history.roll_up:
        return ""
    settings = config.model_dump(mode="json", include={"network", "history", "regressors", "freq", "timezone"})
    structure = structure_digest(reading.given_structure) if reading.given_structure else None
    return digest(settings, structure, reading.timeline.created)


def file_digests(reading: Reading, names: list[str]) -> dict[str, str]:
    """Returns a digest of each file's content and of all that shapes how it is read, or none if any cannot be told."""
    settings = settings_digest(reading)
    if not settings or any(name not in reading.sources for name in names):
        return {}
    return {name: digest(settings, asdict(reading.config.read_options(name)), reading.sources[name]) for name in names}


def unchanged_files(reading: Reading, stored: History, names: list[str]) -> set[str]:
    """Returns the last run's files if all of them are still as they were, and else none.

    It is all or none, because one file may overrule another. The files of a short history are never skipped, so that
    whatever there is to say about them is said every night.
    """
    if not stored.settled_files or not stored.is_long:
        return set()
    for name in names:
        reading.register_source(name)
    digests = file_digests(reading, names)
    all_unchanged = all(digests.get(name) == stored_digest for name, stored_digest in stored.settled_files.items())
    return set(stored.settled_files) if all_unchanged else set()
