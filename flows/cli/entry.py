"""The command line's entry point. It sets up the log, runs one command, and turns its errors into exit codes."""

import logging
import os
import sys
from argparse import Namespace
from contextlib import closing
from typing import NoReturn

from flowrec.errors import FlowRecError, InputError
from flowrec.flows.cli.arguments import parser
from flowrec.flows.processes import interpreter
from flowrec.tasks.progress import LOGGER
from flowrec.tasks.run.executor import Unforeseen
from flowrec.tasks.secrets import describe_error, redact

EXIT_DONE = 0
EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it


def main() -> NoReturn:
    """Runs the command that `sys.argv` gives, and exits."""
    interpreter.collect_garbage_rarely()
    arguments = parser().parse_args()
    log_handler = _log_to_standard_error()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    interpreter.interrupt_on_stop_signals()
    try:
        with closing(log_handler):
            run_command(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes standard output once more at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(EXIT_FAILED)
    except KeyboardInterrupt:
        print("flowrec: interrupted; what was published is whole", file=sys.stderr)
        sys.exit(EXIT_INTERRUPTED)
    except Exception as error:
        if os.environ.get("FLOWREC_DEBUG"):
            raise
        _print_error(error)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    finally:
        interpreter.skip_collection_at_exit()
    sys.exit(EXIT_DONE)


def run_command(arguments: Namespace) -> None:
    """Calls the function in `commands` that the parsed arguments name."""
    from flowrec.flows.cli import commands  # slow to import, and `--help` does without it

    options = dict(vars(arguments))
    command = getattr(commands, options.pop("command"))
    if "config" in options:
        options["config_file"] = options.pop("config")
    command(**options)


def _log_to_standard_error() -> logging.Handler:
    """Sends progress and warnings to standard error: with bars on a terminal, and as plain lines elsewhere."""
    handler: logging.Handler
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        from flowrec.flows.cli.bars import show_progress_as_bars

        handler = show_progress_as_bars()
    else:
        handler = logging.StreamHandler()
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    return handler


def _print_error(error: Exception) -> None:
    if not isinstance(error, FlowRecError):
        error = Unforeseen(describe_error(error))
    for line in redact(str(error)).split("\n"):
        print(f"error: {line}", file=sys.stderr)
