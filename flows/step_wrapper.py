"""What surrounds every step, with or without Prefect: errors free of secrets, and on a worker a check of its code."""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial

from flowrec.errors import FlowRecError, quote_some
from flowrec.tasks.run.code import code_parts, differing_parts
from flowrec.tasks.run.executor import Call, ClusterError, Result, Unforeseen, is_transient
from flowrec.tasks.secrets import describe_error

# These are glibc's numbers for two options of `mallopt`.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
KEPT_FREE_BYTES = 2**27
LARGEST_HEAP_ALLOCATION = 2**25


@contextmanager
def plain_errors() -> Iterator[None]:
    """Replaces a library's error by one without secrets or causes, since Prefect records both."""
    try:
        yield
    except Exception as error:
        if isinstance(error, FlowRecError) or os.environ.get("FLOWREC_DEBUG"):
            raise
        plain = Unforeseen(describe_error(error))
        plain.passing = is_transient(error)
        raise plain from None


def run_step(work: Callable[[], Result]) -> Result:
    _keep_freed_memory()
    with plain_errors():
        return work()


def for_worker(call: Call[Result]) -> Callable[[], Result]:
    """Wraps a call so that a worker refuses it unless it has the code that this process has.

    The flow makes the cache keys from its own code, so other code would store its results under a false key.
    """
    return partial(_run_on_same_code, call, code_parts(*call.modules))


def _run_on_same_code(call: Call[Result], flow_code: dict[str, str]) -> Result:
    differing = differing_parts(flow_code, call.modules)
    if differing:
        raise ClusterError(
            f"a Dask worker refused the step {call.name}, because its code differs from this command's in "
            f"{quote_some(differing)}; install the same versions on the workers, and restart them"
        )
    return call()


@cache
def _keep_freed_memory() -> None:
    """Undoes Dask's setting by which glibc hands back each array's memory at once, which doubles a fit's time."""
    with suppress(OSError, AttributeError, TypeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_FREE_BYTES)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_HEAP_ALLOCATION)
