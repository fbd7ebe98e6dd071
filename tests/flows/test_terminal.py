"""Tables, progress, and the commands that undo and compare."""

import json
import logging
import os
import pty
import subprocess

import pandas as pd
import pytest

from flowrec import InputError
from flowrec.flows.cli import commands
from flowrec.flows.printouts.tables import table
from flowrec.tasks import progress
from tests.processes import BIN
from tests.projects import close, history


def test_a_table_shows_text_as_it_is_and_lines_up_wide_letters():
    drawn = table(["id", "n"], [["[red]x[/] :cat:", 1], ["東京\x1b[2J", 1234.5], ["y" * 200, None]], 1).splitlines()
    assert drawn[1].startswith("[red]x[/] :cat:") and "\x1b" not in drawn[2] and drawn[3].startswith("y" * 200)
    assert len(drawn[1]) == len(drawn[2]) + 2 and drawn[2].endswith("1,234")


def test_progress_is_plain_lines_without_a_terminal(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "flowrec")
    monkeypatch.setattr(progress, "LINE_INTERVAL_SECONDS", -1)
    assert list(progress.metered("abc", "letters", 3)) == list("abc")
    assert caplog.messages == ["  1 of 3 letters", "  2 of 3 letters"]


def test_a_terminal_gets_a_bar_and_standard_output_stays_plain(project):
    project.write("h1.csv", history()[:20]).write("h2.csv", history()[20:]).set(history={"file": "h?.csv"})
    project.set(services={"prefect": "none"})  # or `check` spends seconds loading Prefect
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    done = subprocess.run(
        [BIN / "flowrec", "check", project.path], stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    shown = os.read(ours, 10**5).decode()
    os.close(ours), os.close(theirs)
    assert (
        "/2" in shown and "files" in shown and "left" in shown and shown.count("\x1b[?25l") == shown.count("\x1b[?25h")
    )
    assert done.stdout.endswith(b"No problems found.\n") and b"\x1b" not in done.stdout


def test_trying_undoing_and_comparing(steady, capsys, monkeypatch):
    monkeypatch.setattr("flowrec.flows.update_runs.track", lambda _: True)
    steady.write("close.jsonl", json.dumps(close("E", "F"))).run()
    config, events, before = str(steady.path), str(steady.folder / "close.jsonl"), steady.files()
    commands.update(config, events, True, str(steady.folder / "tried.csv"))
    assert "21 of flow would be stranded, on 1 path" in capsys.readouterr().out and steady.files() == before
    with pytest.raises(InputError, match="the input close.jsonl"):
        commands.update(config, events, True, events)
    commands.update(config, events)
    assert pd.read_csv(steady.folder / "tried.csv").forecast.tolist() == pytest.approx(
        steady.export().forecast.tolist()
    )
    (
        commands.rollback(config, 1),
        commands.versions(config),
        commands.diff(config, 2, 3, None),
        commands.diff(config, 1, 3, None),
    )
    printed = " ".join(capsys.readouterr().out.split())
    for text in (
        "Revoked: 'close'.",
        "rollback to 1 2024-02-11 standing revokes close",
        "path:lone path 0 21 +21",
        "No number differs.",
    ):
        assert text in printed
