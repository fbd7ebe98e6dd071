"""How the processes of local Dask workers are made.

On Linux they are forked from one fork server, which loads the libraries once, and can do so while this process is busy.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import forkserver, resource_tracker

CAN_FORK = sys.platform == "linux"  # macOS's libraries do not survive a fork
START_METHOD = "forkserver" if CAN_FORK else "spawn"  # multiprocessing's start method
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def start_fork_server(with_prefect: bool = False) -> None:
    """Starts the fork server, unless it is running, and returns at once. The server ends with this process.

    It also loads Prefect if this process has done so, or if `with_prefect` says that it will.
    """
    if not CAN_FORK:
        return
    if with_prefect or "prefect" in sys.modules:
        multiprocessing.set_forkserver_preload(["flowrec.flows.processes.prefect_preload"])
    else:
        multiprocessing.set_forkserver_preload(["flowrec.flows.processes.worker_preload"])
    with worker_environment():
        forkserver.ensure_running()


@contextmanager
def worker_environment() -> Iterator[None]:
    """Gives the processes that are started inside one thread each, and hides Ctrl-C from them.

    This process still sees Ctrl-C, and stops them in order.
    """
    earlier_values = {name: os.environ.get(name) for name in THREAD_VARIABLES}
    resource_tracker.ensure_running()  # if it were started inside, it would unblock the signal
    earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)
        for name, value in earlier_values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
