"""Processes that load their libraries before they are needed, while this one does something else."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import forkserver, resource_tracker

from flowrec.tasks.config.schema import Config
from flowrec.tasks.tracking import connection
from flowrec.tasks.tracking.track import DEPUTY, track

METHOD = "forkserver" if sys.platform == "linux" else "spawn"  # macOS's libraries do not survive a fork
THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def prepare() -> None:
    """Starts the process that local workers are forked from, and returns at once. It ends with this one."""
    if METHOD == "forkserver":
        multiprocessing.set_forkserver_preload(["flowrec.flows.processes.worker_preload"])
        with as_for_workers():
            forkserver.ensure_running()


@contextmanager
def as_for_workers() -> Iterator[None]:
    """Processes started inside have one thread each, and never see Ctrl-C; this one does, and stops them in order."""
    before = {name: os.environ.get(name) for name in THREADS}
    resource_tracker.ensure_running()  # starting it would lift the block
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    os.environ.update(dict.fromkeys(THREADS, "1"))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


@contextmanager
def tracking_beside(config: Config, *modules: str) -> Iterator[None]:
    """A copy of this process loads MLflow and these modules, and then does the first `track` inside."""
    if METHOD != "forkserver" or threading.active_count() > 1:
        yield
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def stand_by() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # which removes its temporary files
        ours.close()
        with suppress(Exception):  # its parent has gone, or else does the work itself and meets the same fault
            connection.prepare(config)
            for module in modules:
                import_module(module)
            theirs.recv()
            theirs.send(track(config))

    def ask() -> object:
        with suppress(OSError, EOFError), ours:
            ours.send(None)
            return ours.recv()
        return None

    (process := context.Process(target=stand_by)).start()
    theirs.close()
    token = DEPUTY.set(ask)
    try:
        yield
    finally:
        DEPUTY.reset(token)
        process.terminate()
        process.join(2)
        process.kill()
