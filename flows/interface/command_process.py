"""Runs a command in a process of its own, and brings back its log and its result.

Prefect reads its settings once in a process, and Dask's workers import the main program anew. Neither suits a notebook.

The child's program is `command_child`. It writes one JSON object on each line of its standard output:

    {"level": 20, "text": "..."}              a line of the log, any number of times
    {"result": ...}                           what the command returned, or else
    {"error": "...", "bad_input": true}       why it failed
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.progress import LOGGER


def run_in_child(command: str, config_path: Path, *arguments: str | int | None) -> Any:
    """Calls the function of that name in `cli.commands`, and returns its result or raises its error."""
    call = json.dumps([command, str(config_path), *arguments])
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "flowrec.flows.interface.command_child", call],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # out of reach of Ctrl-C, so that this process decides how the child ends
    ) as child:
        try:
            outcome = _relay_log(child)
        finally:
            child.communicate()  # this closes its input, which interrupts it if it is not done
    if outcome is None:
        raise FlowRecError(f"`flowrec {command}` ended with the code {child.returncode}")
    if "result" in outcome:
        return outcome["result"]
    if outcome["bad_input"]:
        raise InputError(outcome["error"])
    raise FlowRecError(outcome["error"])


def _relay_log(child: "subprocess.Popen[bytes]") -> dict[str, Any] | None:
    """Logs the child's lines, and returns its outcome once that comes. Returns None if the child ends without one."""
    for line in child.stdout or ():
        message = json.loads(line)
        if "level" not in message:
            return message
        LOGGER.log(message["level"], "%s", message["text"])
    return None
