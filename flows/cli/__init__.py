"""The command line. Heavy libraries are imported only by the command that needs them."""

from flowrec.flows.cli.arguments import parser
from flowrec.flows.cli.entry import main

__all__ = ["main", "parser"]
