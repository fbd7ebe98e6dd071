"""Logs published versions to MLflow. A version waits in the outbox until that has worked, so none is missed."""

from collections.abc import Callable
from contextvars import ContextVar

from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import warn
from flowrec.tasks.secrets import describe_error
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.versions import Version, all_versions, ids_in_outbox
from flowrec.tasks.tracking.connection import connect, ensure_experiment
from flowrec.tasks.tracking.log import Log

MAX_ERROR_LENGTH = 200
# This function has another process do `track`, and returns its answer. It returns None if no process did.
DEPUTY: ContextVar[Callable[[], bool | None]] = ContextVar("deputy", default=lambda: None)


def track(config: Config) -> bool:
    """Logs the versions in the outbox, and tells whether none is left. MLflow's being down is only a warning."""
    ask_deputy = DEPUTY.get()
    deputy_answer = ask_deputy()
    if deputy_answer is not None:
        return deputy_answer
    store = Store.of(config)
    try:
        _empty_outbox(config, store)
    except Exception as error:  # the client passes on whatever its transport raises
        fault = "the store could not be read" if isinstance(error, StoreError) else "MLflow could not be reached"
        warn(f"{fault}, so this is logged with a later run or update ({describe_error(error)[:MAX_ERROR_LENGTH]})")
        return False
    return True


def _empty_outbox(config: Config, store: Store) -> None:
    """Logs each waiting version. One that can never be logged is set aside, so that it does not hold up the others."""
    waiting_ids = ids_in_outbox(store)
    waiting = [version for version in all_versions(store) if version.id in waiting_ids]
    if not waiting:
        return
    with connect(config) as client:
        log = Log(client, ensure_experiment(client, config))
        for version in waiting:
            outbox_file = f"outbox/{version.id}"
            if not store.exists(outbox_file):  # another process logged it while this one waited for the client
                continue
            permanent_fault = _try_to_log(store, log, version)
            if permanent_fault:
                _set_aside(store, version, describe_error(permanent_fault))
            store.remove(outbox_file)


def _try_to_log(store: Store, log: Log, version: Version) -> Exception | None:
    """Logs a version. It returns an error that would come back at every attempt, and raises any other."""
    try:
        manifest = version.manifest(store)
        report = "" if version.kind == "update" else _render_report(store, version)
    except (StoreError, LookupError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, StoreError) and error.passing:
            raise
        return error
    try:
        log.log_version(version, manifest, report)
    except Exception as error:
        # MLflow gives the same code for a run or an experiment in the wrong state, which is not the version's fault.
        value_refused = getattr(error, "error_code", "") == "INVALID_PARAMETER_VALUE" and "state" not in str(error)
        if not value_refused:
            raise
        return error
    return None


def _render_report(store: Store, version: Version) -> str:
    from flowrec.tasks.views.report.page import render  # it is slow to load, and an update has no report

    return render(store, version)


def _set_aside(store: Store, version: Version, cause: str) -> None:
    note = f"damaged/{version.id}"
    store.write(note, f"version {version.number} as of {version.as_of}: {cause}".encode())
    warn(f"version {version.number} cannot be logged, and is set aside as {note}: {cause}")
