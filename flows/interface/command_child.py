"""The program that `command_process` starts. Its one argument is a JSON list: a command's name, then its arguments."""

import json
import logging
import os
import signal
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any

from flowrec.errors import InputError
from flowrec.flows.processes import interpreter
from flowrec.tasks.progress import LOGGER
from flowrec.tasks.run.executor import reason
from flowrec.tasks.secrets import redact

STANDARD_INPUT = 0
STANDARD_OUTPUT = 1


class ParentPipe(logging.Handler):
    """Sends log lines and other messages to the parent. It takes over standard output, so prints go nowhere."""

    def __init__(self) -> None:
        super().__init__()
        self._pipe = os.fdopen(os.dup(STANDARD_OUTPUT), "w", buffering=1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), STANDARD_OUTPUT)

    def emit(self, record: logging.LogRecord) -> None:
        self.send({"level": record.levelno, "text": record.getMessage()})

    def send(self, message: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):
            self._pipe.write(json.dumps(message) + "\n")


def main(call: str) -> None:
    command, *arguments = json.loads(call)
    parent = ParentPipe()
    LOGGER.addHandler(parent)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    warnings.simplefilter("ignore")
    interpreter.collect_garbage_rarely()
    interpreter.interrupt_on_stop_signals()

    done = threading.Event()
    threading.Thread(target=_interrupt_when_input_closes, args=(done,), daemon=True).start()
    outcome = _run(command, arguments)
    done.set()
    parent.send(outcome)
    interpreter.skip_collection_at_exit()


def _interrupt_when_input_closes(done: threading.Event) -> None:
    """The input closes when the parent is interrupted or dies, and also once it has the outcome."""
    os.read(STANDARD_INPUT, 1)
    if not done.is_set():
        os.kill(os.getpid(), signal.SIGINT)


def _run(command: str, arguments: list[Any]) -> dict[str, Any]:
    """Runs the command, and returns the message that tells the parent its result or its error."""
    try:
        from flowrec.flows.cli import commands

        return {"result": getattr(commands, command)(*arguments)}
    except KeyboardInterrupt:
        return {"error": f"`flowrec {command}` was interrupted; what was published is whole", "bad_input": False}
    except Exception as error:
        return {"error": redact(reason(error)), "bad_input": isinstance(error, InputError)}


if __name__ == "__main__":
    main(sys.argv[1])
