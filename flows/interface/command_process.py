"""Runs a command in a process of its own, and brings back its log and its result.

Prefect reads its settings once in a process, and Dask's workers import the main program anew. Neither suits a notebook.
"""

import gc
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.progress import LOGGER
from flowrec.tasks.run.executor import reason
from flowrec.tasks.secrets import redact


def call(command: str, config: Path, *arguments: Any) -> Any:
    with _start(command, str(config), *arguments) as process:
        try:
            record = _hear(process)
        finally:
            process.communicate()  # closes its input, which interrupts it if it is not done
    if "result" not in record:
        text = record.get("error", f"`flowrec {command}` ended with the code {process.returncode}")
        raise (InputError if record.get("input") else FlowRecError)(text)
    return record["result"]


def _start(*arguments: Any) -> "subprocess.Popen[bytes]":
    """Out of reach of Ctrl-C, so that its parent decides how it ends."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, json.dumps(arguments)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )


def _hear(process: "subprocess.Popen[bytes]") -> dict[str, Any]:
    """Logs its lines until it has something else to say. Nothing, if it ends first."""
    for record in map(json.loads, process.stdout or ()):
        if "level" not in record:
            return dict(record)
        LOGGER.log(record["level"], "%s", record["text"])
    return {}


class _Relay(logging.Handler):
    """The other end. It has standard output to itself, and what is printed goes nowhere."""

    def __init__(self) -> None:
        super().__init__()
        self.arguments, self.pipe = json.loads(sys.argv[1]), os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        LOGGER.addHandler(self)
        LOGGER.setLevel(logging.INFO)
        LOGGER.propagate = False
        warnings.simplefilter("ignore")
        gc.set_threshold(100_000)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(level=record.levelno, text=record.getMessage())

    def send(self, **record: Any) -> None:
        with suppress(BrokenPipeError):
            self.pipe.write(json.dumps(record) + "\n")


def main() -> None:
    parent, done = _Relay(), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)

    def end_with_parent() -> None:
        os.read(0, 1)
        if not done.is_set():
            os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=end_with_parent, daemon=True).start()
    command, *arguments = parent.arguments
    try:
        from flowrec.flows.cli import commands

        outcome = {"result": getattr(commands, command)(*arguments)}
    except KeyboardInterrupt:
        outcome = {"error": f"`flowrec {command}` was interrupted; what was published is whole"}
    except Exception as error:
        outcome = {"error": redact(reason(error)), "input": isinstance(error, InputError)}
    done.set()
    parent.send(**outcome)
    gc.freeze()  # or the exit spends seconds collecting the libraries' modules


if __name__ == "__main__":
    main()
