"""A process of our own that sends its log and its results back as lines of JSON."""

import gc
import json
import logging
import os
import subprocess
import sys
import warnings
from contextlib import suppress
from typing import Any

from tasks.progress import LOGGER


def start(module: str, *arguments: Any) -> "subprocess.Popen[bytes]":
    """Out of reach of Ctrl-C, so that its parent decides how it ends."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, json.dumps(arguments)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )


def hear(process: "subprocess.Popen[bytes]") -> dict[str, Any]:
    """Logs its lines until it has something else to say. Nothing, if it ends first."""
    for record in map(json.loads, process.stdout or ()):
        if "level" not in record:
            return dict(record)
        LOGGER.log(record["level"], "%s", record["text"])
    return {}


class Relay(logging.Handler):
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
