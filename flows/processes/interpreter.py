"""Settings of the Python interpreter that all of FlowRec's own processes want."""

import gc
import signal

# New objects between two collections. With Python's default, a fifth of the start-up goes to collecting what the
# imports make.
COLLECTION_THRESHOLD = 100_000
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def collect_garbage_rarely() -> None:
    gc.set_threshold(COLLECTION_THRESHOLD)


def skip_collection_at_exit() -> None:
    """Spares the exit the seconds that collecting the libraries' modules would take."""
    gc.freeze()


def interrupt_on_stop_signals() -> None:
    """Has SIGINT and SIGTERM raise `KeyboardInterrupt`, even in a background job, which inherits an ignored SIGINT."""
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.default_int_handler)
