"""The step `publish`: commits a run's version, unless newer events or newer inputs have overtaken it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flowrec.errors import FlowRecError, quote_some
from flowrec.tasks.events.ledger import latest_filing, timeline_of
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.progress import warn
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.history import last_stored_period, read_latest, stream_digests
from flowrec.tasks.store.versions import Version, all_versions, commit, new_id, standing_version, write_log_copy


@contextmanager
def drafting(plan: Plan, degraded: bool) -> Iterator[Version]:
    """Gives a new version whose files count for nothing until it is published, and removes them on a failure."""
    run = plan.run
    version_id = new_id()
    draft = Version(
        id=version_id,
        kind=run.kind,
        cutoff=run.cutoff,
        as_of=run.as_of,
        origin=version_id,
        fingerprint=plan.fingerprint,
        degraded=degraded,
        snapshot=run.inputs.snapshot,
        read_at=run.inputs.read_at,
    )
    try:
        yield draft
    except Exception:
        run.store.discard(draft.folder)
        raise


def publish(plan: Plan, draft: Version) -> Version | None:
    """Returns the version that stands for the run's as-of, or None if new events make the run start over."""
    run = plan.run
    store = run.store
    while True:  # It goes round again if another command takes the next version number first.
        versions = all_versions(store)
        history_end = last_stored_period(store)
        timeline = timeline_of(versions, history_end)

        newer = _made_from_newer_inputs(run, versions, history_end)
        if newer:
            store.discard(draft.folder)
            return _give_way(run, newer)
        if timeline.known_at(run.cutoff).key != plan.timeline.key:
            store.discard(draft.folder)
            return None

        published = commit(store, replace(draft, history_end=_cut_back_to(versions, history_end)), versions)
        if published:
            write_log_copy(store, [*versions, published])
            unseen = timeline.ids_filed_after(run.cutoff)
            if unseen and standing_version([*versions, published]) == published:
                warn(f"this forecast now stands, without the events filed after its as-of: {quote_some(unseen)}")
            return published


def _cut_back_to(versions: list[Version], history_end: int) -> int | None:
    """Returns the history's end if `history.replace` has withdrawn the time of the standing forecast or of an event."""
    standing = standing_version(versions)
    if not standing:
        return None
    last_filing = latest_filing(versions)
    latest = standing.cutoff if last_filing is None else max(standing.cutoff, last_filing)
    return history_end if history_end < latest else None


def _made_from_newer_inputs(run: Run, versions: list[Version], history_end: int) -> Version | None:
    """Returns the version that this run would displace, if that one read newer inputs which matter to this run."""
    rival = standing_version(versions, run.cutoff)
    if not rival or (rival.snapshot, rival.read_at) <= (run.inputs.snapshot, run.inputs.read_at):
        return None
    if rival.cutoff == run.cutoff or history_end < run.cutoff:
        return rival
    # The rival has an earlier as-of, so it matters only if the history that this run saw has been corrected since.
    _, latest_history = read_latest(run.store, last=1)
    if not latest_history:
        return None
    seen = stream_digests(run.config, run.inputs.history().indexes, run.cutoff)
    stored = stream_digests(run.config, latest_history.indexes, run.cutoff)
    return rival if stored != seen else None


def _give_way(run: Run, newer: Version) -> Version:
    if newer.cutoff != run.cutoff:
        raise FlowRecError(
            f"the history was corrected during the run as of {run.as_of}, so nothing was published; run it again"
        )
    warn(f"version {newer.number} was made from newer inputs during this run; it stands, and this run is dropped")
    return newer
