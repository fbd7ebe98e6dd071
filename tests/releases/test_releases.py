"""The stores of every release open whole, and take further work. `pin.py` says what each project holds."""

import pandas as pd
import pytest

from flowrec.tasks.store.files import FORMAT, MARKER, Store
from flowrec.tasks.store.versions import all_versions
from tests.projects import NEXT, close, days, override, restore
from tests.releases.archives import RELEASES, unpack_project
from tests.releases.internals import rollback


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    """Opens one of a release's projects by its name."""
    return lambda name: unpack_project(request.param, name, tmp_path)


def assert_first_step(project, expected):
    first_step = project.first_step()
    assert {series: first_step[series] for series in expected} == expected


@pytest.mark.parametrize("name", ["steady", "noisy", "baseline"])
def test_a_store_exports_what_it_did_and_is_not_changed_by_that(name, stored):
    project = stored(name)
    files_before = project.files()
    expected = pd.read_parquet(project.folder / "exported.parquet")

    pd.testing.assert_frame_equal(project.export(everything=True), expected, check_exact=True)
    assert project.files() == files_before


def test_a_store_takes_a_restore(stored):
    project = stored("steady")
    assert not project.update(restore("A", "B")).rejected
    assert_first_step(project, {"path:direct": 10, "path:round": 2, "path:on": 5, "path:p8": 15})


def test_a_store_takes_a_further_run_that_keeps_its_history_and_events(stored):
    project = stored("steady")
    project.write("history.csv", days(1)).run()
    assert_first_step(project, {"path:round": 12, "path:A>C>D": 5, "path:p8": 15})
    assert project.forecast().loc["path:lone"].tolist() == pytest.approx([7, 8, 7], abs=0.1)
    assert project.update(close("A", "B", effective=NEXT)).repeats == ["close"]

    project.update(restore("A", "B"))
    assert_first_step(project, {"path:direct": 10, "path:round": 2, "path:on": 5})

    project.run("2024-01-20")
    assert project.first_step(as_of="2024-01-20")["path:direct"] == 10


def test_waiting_versions_reach_mlflow(stored):
    from flowrec.tasks.tracking.track import track

    project = stored("noisy")
    assert len(all_versions(project.store)) == 2
    assert len(project.store.list("outbox")) == 2

    assert track(project.config)
    assert not project.store.list("outbox")


def test_an_override_leaves_the_rest_of_a_stored_baseline_alone(stored):
    project = stored("baseline")
    project.update(override("side", 4))
    assert_first_step(project, {"path:lone": 7, "path:side": 4})


def test_the_format_is_raised_in_one_write_before_any_other(tmp_path, monkeypatch):
    project = unpack_project("e7c20c7", "steady", tmp_path)  # of format 1
    files_before = project.files()
    exported = project.export()
    put = Store._put

    def put_and_interrupt(*arguments, **options):
        put(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(Store, "_put", put_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        project.run()
    monkeypatch.undo()

    changed = {path.name for path, content in project.files().items() if files_before.get(path) != content}
    assert changed <= {MARKER}
    assert project.store.read_json(MARKER) == {"format": FORMAT}
    assert project.export().equals(exported)


def test_a_store_rolls_back_to_a_version_of_that_release(stored):
    project = stored("steady")
    released_number = all_versions(project.store)[-1].number
    exported = project.export()
    project.update(restore("A", "B"))

    rollback(project.config, released_number)
    assert project.export().equals(exported)

    project.run()
    assert_first_step(project, {"path:round": 12})
