"""A forked process that loads MLflow while a command does its work, and then logs the result for it.

Loading MLflow takes seconds, which the command would otherwise spend after its work.
"""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection

from flowrec.flows.processes.workers import CAN_FORK
from flowrec.tasks.config.schema import Config
from flowrec.tasks.tracking import connection
from flowrec.tasks.tracking.track import DEPUTY, track

EXIT_SECONDS = 2  # how long the process has to clean up before it is killed


@contextmanager
def tracking_in_background(config: Config, modules: Sequence[str] = ()) -> Iterator[None]:
    """Has a copy of this process load MLflow and `modules`, and do the first `track` that is called inside.

    Later calls are done in this process. So are all if it cannot be forked safely, as when it has other threads.
    """
    if not CAN_FORK or threading.active_count() > 1:
        yield
        return
    context = multiprocessing.get_context("fork")
    parent_end, child_end = context.Pipe()
    process = context.Process(target=_track_when_asked, args=(config, modules, parent_end, child_end))
    process.start()
    child_end.close()
    token = DEPUTY.set(partial(_ask_to_track, parent_end))
    try:
        yield
    finally:
        DEPUTY.reset(token)
        process.terminate()
        process.join(EXIT_SECONDS)
        process.kill()


def _track_when_asked(config: Config, modules: Sequence[str], parent_end: Connection, child_end: Connection) -> None:
    """Runs in the forked process: loads the libraries, waits for one request, and answers it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # an orderly exit removes its temporary files
    parent_end.close()
    # After a fault the parent has either gone, or does the work itself and meets the same fault.
    with suppress(Exception):
        connection.preload(config)
        for module in modules:
            import_module(module)
        child_end.recv()
        child_end.send(track(config))


def _ask_to_track(parent_end: Connection) -> bool | None:
    """Returns what `track` returned in the other process, or None if that has failed or was asked before."""
    with suppress(OSError, EOFError), parent_end:
        parent_end.send(None)
        return parent_end.recv()
    return None
