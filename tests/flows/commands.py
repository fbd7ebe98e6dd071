"""The command line in the test's own process, which spares the seconds that a new process spends on imports."""

import io
from contextlib import redirect_stdout

from flowrec.flows.cli import parser
from flowrec.flows.cli.entry import run_command


def printed_by(*arguments):
    """Runs a command, and returns its standard output. Its errors are raised, and are not turned into exit codes."""
    output = io.BytesIO()
    text = io.TextIOWrapper(output, encoding="utf-8", write_through=True)
    with redirect_stdout(text):
        run_command(parser().parse_args([str(argument) for argument in arguments]))
    return output.getvalue().decode()
