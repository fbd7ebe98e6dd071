"""The command line: its arguments, and how errors become exit codes. Heavy imports wait until a command needs them."""

import argparse
import gc
import logging
import os
import signal
import sys
from contextlib import closing
from importlib import import_module
from typing import Any, NoReturn

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.run.executor import Unforeseen
from flowrec.tasks.secrets import describe, redact


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above zero, not {text!r}")
    return int(text)


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(prog="flowrec", description="Coherent forecasts for networks and hierarchies.")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, config: bool = True) -> Any:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        if config:
            sub.add_argument("config", metavar="CONFIG", help="the YAML config")
        return sub.add_argument

    add = command("init", "write an example config and its data, or a config for your own file", False)
    add("folder", metavar="DIR")
    add("--from", dest="source", metavar="FILE", help="your history, whose columns, groups and frequency are guessed")
    command("check", "read and validate everything, and change nothing")(
        "--write-history", metavar="FILE", help="also write the bottom history as it was read: unique_id, ds, y"
    )
    command("run", "ingest, forecast, reconcile, score and publish")(
        "--as-of", metavar="T", help="the last time that the run may see (default: the end of the history)"
    )
    add = command("backfill", "run a range of past as-ofs, skipping those that are done")
    add("--start", metavar="T", required=True, help="the first as-of")
    add("--end", metavar="T", required=True, help="the last as-of")
    add("--every", metavar="N", type=_positive, default=1, help="periods between as-ofs (default: 1)")
    add = command("update", "apply network changes to the published forecast")
    add("events", metavar="EVENTS", nargs="?", help="a JSON Lines file (default: all in the store's inbox)")
    add("--dry-run", action="store_true", help="say what would change, and change nothing")
    add("-o", "--output", metavar="FILE", help="with --dry-run: also write the forecast that would result")
    command("rollback", "publish an earlier version anew, and revoke the events since")(
        "--to", metavar="VERSION", type=_positive, required=True, help="a number that `versions` lists"
    )
    command("versions", "list what has been published")
    add = command("diff", "compare the forecasts of two versions")
    add("first", metavar="FIRST", type=_positive)
    add("second", metavar="SECOND", type=_positive)
    add("-o", "--output", metavar="FILE", help="also write every difference, as CSV or Parquet")
    command("ui", "explore the forecast in a browser")(
        "--port", metavar="N", type=int, default=8040, help="on 127.0.0.1 (default: 8040; 0 takes any that is free)"
    )
    command("serve", "run the nightly and update flows on their schedules")
    command("status", "say how the pipeline is doing, and exit 1 if not well")(
        "--json", action="store_true", help="as one JSON object"
    )
    add = command("export", "write the published forecast")
    add("--as-of", metavar="T", help="the forecast that stood for this as-of (default: the latest)")
    add("--version", metavar="N", type=_positive, help="a version that `versions` lists, instead")
    add("--all", action="store_true", help="every model × reconciler of that run")
    add("--why", action="store_true", help="with the parts of each number, and the models' weights")
    add("--freq", metavar="F", help="a coarser frequency of `temporal`; a period that has begun includes its actuals")
    add("-o", "--output", metavar="FILE", help="CSV, or .parquet or .xlsx (default: standard output)")
    command("compare", "print the leaderboard from MLflow, and write the HTML report")(
        "-o", "--output", metavar="FILE", help="the report (default: report.html beside the config)"
    )
    add = command("prune", "remove old versions, and what only they need")
    add("--keep", metavar="N", type=_positive, help="as-ofs to keep (default: the config's `keep`)")
    add("--dry-run", action="store_true", help="only say what would go")
    add = command("reconcile", "reconcile a file of base forecasts; starts no server", False)
    add("base", metavar="BASE", help="unique_id, ds, and a column for each model")
    structure = add.__self__.add_mutually_exclusive_group(required=True)
    structure.add_argument("--paths", metavar="F", help="a network: path_id, nodes")
    structure.add_argument("--matrix", metavar="F", help="a hierarchy: series × bottom series")
    text = "a level's columns, such as region,shop; once for each level"
    structure.add_argument("--groups", metavar="COLUMNS", action="extend", nargs="+", help=text)
    add("--loss", metavar="L", default="l2", help="l2 (default), l1, l0, lp:P, huber:DELTA or asymmetric:UNDER,OVER")
    add("--weights", metavar="W", help="structural, variance, shrink, or a file: unique_id, weight")
    add(
        "--residuals", metavar="F", help="for variance and shrink: past errors laid out as BASE, or y and fitted values"
    )
    add("--nonnegative", action="store_true", help="keep every series at zero or above")
    add("--lower", metavar="X", type=float, help="a bound for every series")
    add("--upper", metavar="X", type=float, help="a bound for every series")
    add("--bounds", metavar="F", help="unique_id, lower, upper, and optionally ds; overrules the three above")
    add("--fixed", metavar="ID", action="extend", nargs="+", help="series that keep their base forecast")
    add("--constraints", metavar="F", help="name, unique_id, coefficient, lower, upper, and optionally ds")
    add("--integer", action="store_true", help="whole flows")
    add("-o", "--output", metavar="FILE", help="CSV, or Parquet by its ending (default: standard output)")
    add("--encoding", help="the code page of files that are not Unicode, such as cp1252")
    add("--delimiter", help="the character between cells, if it is not found")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where numbers fit both")
    add("--dates", choices=["dayfirst", "monthfirst"], help="where dates fit both")
    add("--fiscal-offset", type=int, metavar="N", help="months from January to the start of the fiscal year so named")
    add("--sheet", help="the sheet of a workbook that has several")
    return root


def main() -> NoReturn:
    gc.set_threshold(100_000)  # or a fifth of the start-up goes to collecting what the imports make
    options = vars(parser().parse_args())
    name = options.pop("command")
    logger = logging.getLogger("flowrec")
    animated = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    logger.addHandler(
        handler := import_module("flowrec.flows.cli.bars").on_terminal() if animated else logging.StreamHandler()
    )
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for number in (signal.SIGINT, signal.SIGTERM):  # a background job inherits an ignored SIGINT
        signal.signal(number, signal.default_int_handler)
    try:
        with closing(handler):
            getattr(import_module("flowrec.flows.cli.commands"), name)(**options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        print("flowrec: interrupted; what was published is whole", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if os.environ.get("FLOWREC_DEBUG"):
            raise
        text = redact(str(error)) if isinstance(error, FlowRecError) else str(Unforeseen(describe(error)))
        print("\n".join(f"error: {line}" for line in text.split("\n")), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or the exit spends seconds collecting the libraries' modules
    sys.exit(0)
