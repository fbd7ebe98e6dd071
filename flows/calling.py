"""Runs a command in a process of its own, and brings back its log and its result.

Prefect reads its settings once in a process, and Dask's workers import the main program anew. Neither suits a notebook.
"""

import json
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from flowrec.errors import FlowRecError, InputError
from tasks.execution import reason
from tasks.progress import LOGGER
from tasks.secrets import redact


def call(command: str, config: Path, *arguments: Any) -> Any:
    line = [sys.executable, "-P", "-m", "flows.calling", json.dumps([command, str(config), *arguments])]
    roots = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))
    record: dict[str, Any] = {}
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": roots}, start_new_session=True
    ) as process:
        assert process.stdout
        try:
            for record in map(json.loads, process.stdout):
                if "level" in record:
                    LOGGER.log(record["level"], "%s", record["text"])
        except BaseException:
            process.terminate()
            process.communicate()
            raise
    if "result" not in record:
        text = record.get("error", f"`flowrec {command}` ended with the code {process.returncode}")
        raise (InputError if record.get("input") else FlowRecError)(text)
    return record["result"]


class _Relay(logging.Handler):
    """Has standard output to itself. What the command prints goes nowhere."""

    def __init__(self) -> None:
        super().__init__()
        self.pipe = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(level=record.levelno, text=record.getMessage())

    def send(self, **record: Any) -> None:
        self.pipe.write(json.dumps(record) + "\n")


def main(command: str, config: str, *arguments: Any) -> None:
    LOGGER.addHandler(relay := _Relay())
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    from flows import commands

    try:
        relay.send(result=getattr(commands, command)(config, *arguments))
    except KeyboardInterrupt:
        relay.send(error=f"`flowrec {command}` was interrupted; what was published is whole")
    except Exception as error:
        relay.send(error=redact(reason(error)), input=isinstance(error, InputError))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
