"""The commands' arguments and help texts.

Each command has a function of its name in `commands`, which takes these arguments under their `dest`.
"""

from argparse import ArgumentParser, ArgumentTypeError, _SubParsersAction
from typing import TypeAlias

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"


def parser() -> ArgumentParser:
    """Builds the parser of the whole command line. `--help` lists the commands in this order."""
    root = ArgumentParser(prog="flowrec", description="Coherent forecasts for networks and hierarchies.")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_setup_commands(commands)
    _add_publishing_commands(commands)
    _add_version_commands(commands)
    _add_service_commands(commands)
    _add_output_commands(commands)
    _add_prune_command(commands)
    _add_reconcile_command(commands)
    return root


def _add_command(commands: Commands, name: str, summary: str, takes_config: bool = True) -> ArgumentParser:
    sentence = f"{summary[0].upper()}{summary[1:]}."
    command = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
    if takes_config:
        command.add_argument("config", metavar="CONFIG", help="the YAML config")
    return command


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"must be a whole number above zero, not {text!r}")
    return int(text)


def _add_setup_commands(commands: Commands) -> None:
    init = _add_command(
        commands, "init", "write an example config and its data, or a config for your own file", takes_config=False
    )
    init.add_argument("folder", metavar="DIR")
    init.add_argument(
        "--from", dest="source", metavar="FILE", help="your history, whose columns, groups and frequency are guessed"
    )

    check = _add_command(commands, "check", "read and validate everything, and change nothing")
    check.add_argument(
        "--write-history", metavar="FILE", help="also write the bottom history as it was read: unique_id, ds, y"
    )


def _add_publishing_commands(commands: Commands) -> None:
    run = _add_command(commands, "run", "ingest, forecast, reconcile, score and publish")
    run.add_argument(
        "--as-of", metavar="T", help="the last time that the run may see (default: the end of the history)"
    )

    backfill = _add_command(commands, "backfill", "run a range of past as-ofs, skipping those that are done")
    backfill.add_argument("--start", metavar="T", required=True, help="the first as-of")
    backfill.add_argument("--end", metavar="T", required=True, help="the last as-of")
    backfill.add_argument(
        "--every", metavar="N", type=_positive_integer, default=1, help="periods between as-ofs (default: 1)"
    )

    update = _add_command(commands, "update", "apply network changes to the published forecast")
    update.add_argument(
        "events", metavar="EVENTS", nargs="?", help="a JSON Lines file (default: all in the store's inbox)"
    )
    update.add_argument("--dry-run", action="store_true", help="say what would change, and change nothing")
    update.add_argument(
        "-o", "--output", metavar="FILE", help="with --dry-run: also write the forecast that would result"
    )

    rollback = _add_command(commands, "rollback", "publish an earlier version anew, and revoke the events since")
    rollback.add_argument(
        "--to", metavar="VERSION", type=_positive_integer, required=True, help="a number that `versions` lists"
    )


def _add_version_commands(commands: Commands) -> None:
    _add_command(commands, "versions", "list what has been published")

    diff = _add_command(commands, "diff", "compare the forecasts of two versions")
    diff.add_argument("first", metavar="FIRST", type=_positive_integer)
    diff.add_argument("second", metavar="SECOND", type=_positive_integer)
    diff.add_argument("-o", "--output", metavar="FILE", help="also write every difference, as CSV or Parquet")


def _add_service_commands(commands: Commands) -> None:
    ui = _add_command(commands, "ui", "explore the forecast in a browser")
    ui.add_argument(
        "--port", metavar="N", type=int, default=8040, help="on 127.0.0.1 (default: 8040; 0 takes any that is free)"
    )

    _add_command(commands, "serve", "run the nightly and update flows on their schedules")

    status = _add_command(commands, "status", "say how the pipeline is doing, and exit 1 if not well")
    status.add_argument("--json", action="store_true", help="as one JSON object")


def _add_output_commands(commands: Commands) -> None:
    export = _add_command(commands, "export", "write the published forecast")
    export.add_argument("--as-of", metavar="T", help="the forecast that stood for this as-of (default: the latest)")
    export.add_argument(
        "--version", metavar="N", type=_positive_integer, help="a version that `versions` lists, instead"
    )
    export.add_argument("--all", action="store_true", help="every model × reconciler of that run")
    export.add_argument("--why", action="store_true", help="with the parts of each number, and the models' weights")
    export.add_argument(
        "--freq", metavar="F", help="a coarser frequency of `temporal`; a period that has begun includes its actuals"
    )
    export.add_argument("-o", "--output", metavar="FILE", help="CSV, or .parquet or .xlsx (default: standard output)")

    compare = _add_command(commands, "compare", "print the leaderboard from MLflow, and write the HTML report")
    compare.add_argument("-o", "--output", metavar="FILE", help="the report (default: report.html beside the config)")


def _add_prune_command(commands: Commands) -> None:
    prune = _add_command(commands, "prune", "remove old versions, and what only they need")
    prune.add_argument(
        "--keep", metavar="N", type=_positive_integer, help="as-ofs to keep (default: the config's `keep`)"
    )
    prune.add_argument("--dry-run", action="store_true", help="only say what would go")


def _add_reconcile_command(commands: Commands) -> None:
    reconcile = _add_command(
        commands, "reconcile", "reconcile a file of base forecasts; starts no server", takes_config=False
    )
    reconcile.add_argument("base", metavar="BASE", help="unique_id, ds, and a column for each model")
    _add_structure_options(reconcile)
    _add_loss_options(reconcile)
    _add_limit_options(reconcile)
    reconcile.add_argument(
        "-o", "--output", metavar="FILE", help="CSV, or Parquet by its ending (default: standard output)"
    )
    _add_reading_options(reconcile)


def _add_structure_options(command: ArgumentParser) -> None:
    structure = command.add_mutually_exclusive_group(required=True)
    structure.add_argument("--paths", metavar="F", help="a network: path_id, nodes")
    structure.add_argument("--matrix", metavar="F", help="a hierarchy: series × bottom series")
    structure.add_argument(
        "--groups",
        metavar="COLUMNS",
        action="extend",
        nargs="+",
        help="a level's columns, such as region,shop; once for each level",
    )


def _add_loss_options(command: ArgumentParser) -> None:
    command.add_argument(
        "--loss", metavar="L", default="l2", help="l2 (default), l1, l0, lp:P, huber:DELTA or asymmetric:UNDER,OVER"
    )
    command.add_argument("--weights", metavar="W", help="structural, variance, shrink, or a file: unique_id, weight")
    command.add_argument(
        "--residuals", metavar="F", help="for variance and shrink: past errors laid out as BASE, or y and fitted values"
    )


def _add_limit_options(command: ArgumentParser) -> None:
    command.add_argument("--nonnegative", action="store_true", help="keep every series at zero or above")
    command.add_argument("--lower", metavar="X", type=float, help="a bound for every series")
    command.add_argument("--upper", metavar="X", type=float, help="a bound for every series")
    command.add_argument(
        "--bounds", metavar="F", help="unique_id, lower, upper, and optionally ds; overrules the three above"
    )
    command.add_argument(
        "--fixed", metavar="ID", action="extend", nargs="+", help="series that keep their base forecast"
    )
    command.add_argument(
        "--constraints", metavar="F", help="name, unique_id, coefficient, lower, upper, and optionally ds"
    )
    command.add_argument("--integer", action="store_true", help="whole flows")


def _add_reading_options(command: ArgumentParser) -> None:
    command.add_argument("--encoding", help="the code page of files that are not Unicode, such as cp1252")
    command.add_argument("--delimiter", help="the character between cells, if it is not found")
    command.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where numbers fit both")
    command.add_argument("--dates", choices=["dayfirst", "monthfirst"], help="where dates fit both")
    command.add_argument(
        "--fiscal-offset", type=int, metavar="N", help="months from January to the start of the fiscal year so named"
    )
    command.add_argument("--sheet", help="the sheet of a workbook that has several")
