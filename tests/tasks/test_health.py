"""`status` names each problem, and the webhook hears of it once."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict

import pandas as pd
import pytest

from flowrec import InputError
from flowrec.tasks.health import journal
from flowrec.tasks.health.notify import message
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.health.status import status
from tests.hooks import webhook
from tests.projects import close, flat, history, restore


@pytest.fixture
def hook(project, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with webhook() as server:
        project.set(notify={"webhook": server.url})
        yield server


def command(project, work, kind="nightly"):
    """With MLflow's part taken as done. Returns the names of the problems."""
    with suppress(InputError), reporting(project.config, kind):
        work()
        project.store.discard("outbox")
    return [one.name for one in status(project.config).problems]


def drift(project):
    project.set(backtest={"windows": 3}, guard={"factor": 9}).run("2024-02-08")
    project.write("history.csv", history().mul([1] * 39 + [2] * 3, axis=0)).run()


def degraded(project):
    project.set(models={"SeasonalNaive": {}, "WindowAverage": {"window_size": 99}}).run()


HALVED = history().mul([1] * 41 + [0.3], axis=0)
TROUBLES = {
    "failed": lambda one: one.write("history.csv", "ds,direct\n2024-02-11,<!channel>\n").run(),
    "held": lambda one: one.write("history.csv", HALVED).set(guard={"hold": True}).run(),
    "implausible": lambda one: one.write("history.csv", HALVED).run(),
    "stale": lambda one: one.set(stale={"after": 3}).run(),
    "degraded": degraded,
    "drift": drift,
    "stranded": lambda one: one.update(close("E", "F")),
    "rejected": lambda one: one.update(close("A", "Z")),
}


@pytest.mark.parametrize("name", TROUBLES)
def test_each_problem_is_named_and_posted_once(name, project, hook):
    assert command(project, lambda: project.run("2024-02-07")) == [] and not hook.texts
    config = project.config
    with suppress(InputError), reporting(config, "nightly"):
        TROUBLES[name](project)
        project.store.discard("outbox")
    assert command(project, project.update, "update") == command(project, project.update, "update") == [name]
    assert len(hook.texts) == 1 and f"\n{name}: " in hook.texts[0] and "<" not in hook.texts[0]
    assert not any(
        b"hunter2secret" in path.read_bytes()
        for path in project.folder.rglob("*.*")
        if path.is_file() and path != project.path
    )


def test_a_problem_that_comes_back_is_posted_again(steady, hook):
    command(steady, steady.run)
    for k, (event, problems) in enumerate([(close, ["stranded"]), (restore, []), (close, ["stranded"])]):
        assert command(steady, lambda: steady.update(event("E", "F", f"e{k}")), "update") == problems  # noqa: B023
    assert len(hook.texts) == 2


def test_a_failed_post_fails_nothing_and_is_made_later(project, hook, caplog):
    hook.code = 500
    assert command(project.set(stale={"after": 3}), project.run) == ["stale"]
    assert "webhook was not told" in caplog.text and "hunter2secret" not in caplog.text and not hook.texts
    hook.code = 200
    assert command(project, project.update, "update") and len(hook.texts) == 1


def test_a_mistyped_webhook_is_not_shown(project):
    with pytest.raises(InputError, match="must be a URL") as error:
        _ = project.set(notify={"webhook": "hooks.example/hunter2secret"}).config
    assert "hunter2secret" not in str(error.value)


def test_teams_workflows_get_a_card():
    (card,) = message("prod-1.westeurope.logic.azure.com", ["a", "b"])["attachments"]
    assert [block["inlines"][0]["text"] for block in card["content"]["body"]] == ["a", "b"]


def test_problems_end_when_they_are_mended(steady):
    assert [one.name for one in status(steady.config).problems] == ["unpublished"]
    steady.run()
    assert [one.name for one in status(steady.config).problems] == ["outbox"]
    before = steady.files()
    assert "failed" in command(steady, lambda: TROUBLES["failed"](steady)) and steady.files() == before
    assert command(steady, steady.write("history.csv", flat()).run) == []
    assert command(steady, lambda: steady.update(close("A", "Z")), "update") == ["rejected"]
    steady.deliver(close("A", "B"))
    os.utime(steady.folder / "store/inbox/events.jsonl", (0, 0))
    assert [one.name for one in status(steady.config).problems] == ["waiting", "rejected"]
    assert command(steady, steady.update, "update") == []


def test_a_killed_command_is_a_failure(steady):
    command(steady, steady.run)
    (gone := subprocess.Popen([sys.executable, "-c", ""])).wait()
    journal.write(steady.config, "nightly", asdict(journal.Outcome("running", process=gone.pid)))
    assert "it was killed" in status(steady.config).problems[0].message


def test_ordinary_nights_are_no_drift(project):
    project.set(backtest={"windows": 3}, models=["SeasonalNaive"])
    for day in pd.date_range("2024-02-04", "2024-02-11"):
        assert command(project, lambda: project.run(day.date().isoformat())) == []  # noqa: B023
    accuracy = status(project.config).facts["accuracy"]
    assert accuracy["steps"] == 3 and 0.5 < accuracy["live_rmse"] / accuracy["backtest_rmse"] < 2
