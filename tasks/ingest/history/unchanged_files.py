"""History files that a night need not read again: the store holds them exactly as they are."""

from dataclasses import asdict

from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.arrays import structure_digest
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.history import History


def settings(found: Reading) -> str:
    """A digest of all that shapes how the history is judged; nothing where a part cannot be judged by itself."""
    config = found.config
    if config.history.replace or config.history.roll_up:
        return ""
    own = config.model_dump(mode="json", include={"network", "history", "regressors", "freq", "timezone"})
    return digest(own, found.given and structure_digest(found.given), found.timeline.created)


def stamps(found: Reading, names: list[str]) -> dict[str, str]:
    """For each file, a digest of its content and of all that shapes how it is read. None where that cannot be told."""
    if not (shared := settings(found)) or not all(map(found.sources.get, names)):
        return {}
    return {name: digest(shared, asdict(found.config.form(name)), found.sources[name]) for name in names}


def unchanged(found: Reading, stored: History | None, names: list[str]) -> set[str]:
    """Nothing unless all of the last night's files are as they were, since one may overrule another."""
    if not stored or not stored.settled or not stored.long:  # what a short one's files draw is said every night
        return set()
    for name in names:
        found.source(name)
    return set(stored.settled) if stored.settled.items() <= stamps(found, names).items() else set()
