"""Runs a command in a process of its own, and brings back its log and its result.

Prefect reads its settings once in a process, and Dask's workers import the main program anew. Neither suits a notebook.
"""

import gc
import os
import signal
import threading
from pathlib import Path
from typing import Any

from flowrec.errors import FlowRecError, InputError
from flows import relay
from tasks.execution import reason
from tasks.secrets import redact


def call(command: str, config: Path, *arguments: Any) -> Any:
    with relay.start("flows.calling", command, str(config), *arguments) as process:
        try:
            record = relay.hear(process)
        finally:
            process.communicate()  # closes its input, which interrupts it if it is not done
    if "result" not in record:
        text = record.get("error", f"`flowrec {command}` ended with the code {process.returncode}")
        raise (InputError if record.get("input") else FlowRecError)(text)
    return record["result"]


def main() -> None:
    parent, done = relay.Relay(), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)

    def end_with_parent() -> None:
        os.read(0, 1)
        if not done.is_set():
            os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=end_with_parent, daemon=True).start()
    command, *arguments = parent.arguments
    try:
        from flows import commands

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
