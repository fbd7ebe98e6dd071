"""A kill, a full disk or another command at every write of every command that changes the store.

`make test` tries a seeded few of these points, and `make test-slow` all.
"""

import errno
import itertools
import random
import shutil
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import all_versions
from tests.projects import Project, close, days, flat, override, restore
from tests.releases.archives import opened


def backfill(project):
    for result in project.backfill("2024-02-06", "2024-02-07").values():
        if isinstance(result, Exception):
            raise result


def roll_back(number, project):
    try:
        rollback(project.config, number)
    except InputError as error:
        assert "pruned" in str(error)


COMMANDS = {
    "run": Project.run,
    "update": Project.update,
    "backfill": backfill,
    "prune": lambda one: prune(one.config, 1),
}
# To the run before the closure, and to that of an earlier day, which `prune` would remove.
ROLLBACKS = {f"rollback to {number}": partial(roll_back, number) for number in (2, 1)}
BAD = {"id": "bad", "type": "remove_node", "node": "nowhere"}


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def starts(tmp_path_factory):
    """Each has events applied, events waiting, and a new day. The one of format 1 is migrated by its first write."""
    folder = tmp_path_factory.mktemp("starts")
    project = Project(folder / "current", flat(lone=9), models=["Naive"], backtest={"windows": 1})
    project.run("2024-02-09")
    project.write("history.csv", flat()).run()
    project.update(close("A", "B"))
    project.store.remove("outbox")
    shutil.unpack_archive(Path(__file__).parents[1] / "releases/e7c20c7.zip", folder)
    for one in (project, opened(folder / "steady")):
        one.write("history.csv", pd.concat([flat(), days(direct=0, round=12, on=0)]))
        one.deliver(restore("A", "B", effective="2024-02-13"), BAD, name="a.jsonl")
        one.deliver(override("lone", 70, "more", "2024-02-14"), name="b [1].jsonl")
    project.deliver(override("side", 9, "slip"), {"id": "undo", "type": "revoke", "event": "slip"}, name="c.jsonl")
    return {"current": project.folder, "format 1": folder / "steady"}


def copy_of(start, folder, system=None):
    project = opened(Path(shutil.copytree(start, folder / uuid.uuid4().hex)))
    if system:
        system.mkdir(project.folder.name)  # moto's listings slow down as a bucket grows
        root = f"{project.folder.name}/store"
        system.pipe(
            {f"{root}/{path.relative_to(project.folder / 'store')}": raw for path, raw in project.files().items()}
        )
        project.set(store=f"s3://{root}")
    return project


def standing(project):
    """Reads all that the standing version offers."""
    return project.export(everything=True).round(7).to_csv()


def events(project):
    applied = [event.id.partition(" by version ")[0] for event in ledger(all_versions(project.store))]
    assert len(set(applied)) == len(applied)
    return sorted(applied)


def result(project, *commands):
    past = (
        project.export("2024-02-07").round(7).to_csv() if "backfill" in commands and "prune" not in commands else None
    )
    return standing(project), events(project), project.store.list("inbox"), bool(project.store.list("rejected")), past


def disturbed(project, command, point, fault):
    """Runs the command with the fault at its write of this number. Returns how many writes it got to."""
    counter, state = itertools.count(), {"struck": False, "nested": False}

    def wrapped(name):
        real = getattr(Store, name)

        def write(store, place, *given, **more):
            counts = store.local or not place.startswith("work/")  # a command's scratch files are too many for moto
            if counts and not state["nested"] and not state["struck"] and next(counter) == point:
                state["struck"] = True
                if callable(fault):
                    state["nested"] = True
                    fault(project)
                elif fault == "a torn write":
                    tear(store, name, place, *given)
            if state["struck"] and fault == "a full disk" and (name == "_put" or not store.local and name == "move"):
                with store._at(place, "write"):
                    raise OSError(errno.ENOSPC, "No space left on device")
            if state["struck"] and fault in ("a kill", "a torn write"):  # and no `finally` gets to write either
                raise Killed
            return real(store, place, *given, **more)

        return write

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("_put", "remove", "move"):
            patch.setattr(Store, name, wrapped(name))
        try:
            (COMMANDS | ROLLBACKS)[command](project)
        except FlowRecError as error:
            assert fault == "a full disk" and "is full" in str(error), error
    return next(counter)


def tear(store, name, place, *given):
    """What a kill within one write leaves: half a draft, half a folder, or a copy beside its source."""
    if name == "_put" and store.local:
        (store.local / place).parent.mkdir(parents=True, exist_ok=True)
        (store.local / place).with_name(".torn.draft").write_bytes(bytes(given[0])[: len(given[0]) // 2])
    elif name == "remove":
        system, root = store._locate("")
        for inner in list(store.details(place, deep=True))[::2]:
            system.rm_file(root + inner)
    elif name == "move" and not store.local:
        system, root = store._locate("")
        system.cp_file(root + place, root + given[0])


def points(count, every, label):
    return range(count) if every else random.Random(label).sample(range(count), 1)


def survives(start, command, fault, every, tmp_path, system=None):
    before = standing(calm := copy_of(start, tmp_path, system))
    count = disturbed(calm, command, -1, None)
    right, known = result(calm, command), {*events(opened(start)), "restore", "more"}
    for point in (tried := points(count, every, command + fault)):
        disturbed(project := copy_of(start, tmp_path, system), command, point, fault)
        assert standing(project) in (before, right[0]), point
        waiting = b"".join(map(project.store.read, project.store.list("inbox"))).decode()
        assert all(name in events(project) or f'"{name}"' in waiting for name in known), point
        (COMMANDS | ROLLBACKS)[command](project)
        assert result(project, command) == right, point
    return len(tried)


EVERY = [False, pytest.param(True, marks=pytest.mark.slow)]
FAULTS = ["a kill", "a torn write", "a full disk"]
CASES = [*(("current", command) for command in COMMANDS), ("format 1", "run"), ("format 1", "update")]
CASES += [("current", command) for command in ROLLBACKS]


@pytest.mark.parametrize("every", EVERY)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("start", "command"), CASES)
def test_on_a_disk(start, command, fault, every, starts, tmp_path, record_property):
    record_property("faults", survives(starts[start], command, fault, every, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "command", "fault"),  # an object is never torn, so those are kills but for moves and folders
    [*((*case, "a torn write") for case in CASES), *((*case, "a full disk") for case in CASES[:2])],
)
def test_on_s3(start, command, fault, starts, s3, tmp_path, record_property):
    record_property("faults", survives(starts[start], command, fault, True, tmp_path, s3))


def test_a_kill_on_s3(starts, s3, tmp_path):
    survives(starts["current"], "update", "a torn write", False, tmp_path, s3)


def interleaves(start, first, second, every, tmp_path, system=None):
    serial = []
    for order in ((first, second), (second, first)):
        calm = copy_of(start, tmp_path, system)
        count = [disturbed(calm, command, -1, None) for command in order][0]
        serial.append((result(calm, *order), count))
    for point in (tried := points(serial[0][1], every, first + second)):
        disturbed(project := copy_of(start, tmp_path, system), first, point, (COMMANDS | ROLLBACKS)[second])
        assert result(project, first, second) in (serial[0][0], serial[1][0]), point
        if "update" not in (first, second):  # and what the next update needs is there
            assert project.update().version, point
    return len(tried)


@pytest.mark.parametrize("every", EVERY)
@pytest.mark.parametrize("second", COMMANDS)
@pytest.mark.parametrize("first", COMMANDS)
def test_one_command_within_another(first, second, every, starts, tmp_path, record_property):
    record_property("faults", interleaves(starts["current"], first, second, every, tmp_path))


@pytest.mark.parametrize("every", EVERY)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("back", "other"), [*(("rollback to 2", one) for one in ("run", "update")), ("rollback to 1", "prune")]
)
def test_a_rollback_and_another_command(back, other, order, every, starts, tmp_path, record_property):
    record_property("faults", interleaves(starts["current"], *(back, other)[::order], every, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("second", COMMANDS)
def test_a_command_within_an_update_on_s3(second, starts, s3, tmp_path, record_property):
    record_property("faults", interleaves(starts["current"], "update", second, True, tmp_path, s3))


@pytest.mark.parametrize("every", EVERY)
@pytest.mark.parametrize("fault", ["a torn write", "a full disk", "prune", "run"])
def test_a_large_run(fault, every, starts, tmp_path, go_large, record_property):
    go_large()
    (start := copy_of(starts["current"], tmp_path)).run("2024-02-10")
    start.write("history.csv", pd.concat([flat(), days(2, direct=0, round=12, on=0)]))
    test = interleaves if fault in COMMANDS else survives
    record_property("faults", test(start.folder, "run", fault, every, tmp_path))
