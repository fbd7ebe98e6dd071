"""What was stored with a release opens whole, and what was written against it still works."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.store.files import FORMAT, MARKER, Store
from flowrec.tasks.store.versions import all_versions
from tests.projects import NEXT, Project, close, flat, override
from tests.releases import surface

RESTORE = close("A", "B", "restore", type="restore_edge")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def release(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def opened(folder):
    project = Project.__new__(Project)
    project.folder, project.path = folder, folder / "flowrec.yaml"
    project.settings = yaml.safe_load(project.path.read_text())
    return project


@pytest.mark.parametrize("name", ["steady", "noisy", "baseline"])
def test_a_store_exports_what_it_did_and_is_not_changed_by_that(name, release):
    project = opened(release / name)
    before = project.files()
    expected = pd.read_parquet(project.folder / "exported.parquet")
    pd.testing.assert_frame_equal(project.export(everything=True), expected, check_exact=True)
    assert project.files() == before


def test_a_store_takes_a_restore(release):
    project = opened(release / "steady")
    assert not project.update(RESTORE).rejected
    assert project.first_step().items() >= {"path:direct": 10, "path:round": 2, "path:on": 5, "path:p8": 15}.items()


def test_a_store_takes_a_further_run_that_keeps_its_history_and_events(release):
    project = opened(release / "steady")
    project.write("history.csv", flat()[:1].set_axis(pd.Index([NEXT], name="ds"))).run()
    assert project.first_step().items() >= {"path:round": 12, "path:A>C>D": 5, "path:p8": 15}.items()
    assert project.forecast().loc["path:lone"].tolist() == pytest.approx([7, 8, 7], abs=0.1)
    assert project.update(close("A", "B", effective=NEXT)).repeats == ["close"]
    project.update(RESTORE)
    assert project.first_step().items() >= {"path:direct": 10, "path:round": 2, "path:on": 5}.items()
    project.run("2024-01-20")
    assert project.first_step(as_of="2024-01-20")["path:direct"] == 10


def test_waiting_versions_reach_mlflow(release):
    from flowrec.tasks.tracking.track import track

    project = opened(release / "noisy")
    assert len(project.store.list("outbox")) == len(all_versions(project.store)) == 2
    assert track(project.config) and not project.store.list("outbox")


def test_names_and_arguments_remain(release):
    now = surface.library()
    for name, arguments in json.loads((release / "surface.json").read_text())["library"].items():
        assert name in now
        by_name = {one[0]: one for one in now[name] or ()}
        ordered = [one for one in arguments or () if one[1].startswith("POSITIONAL")]
        assert (now[name] or [])[: len(ordered)] == ordered, name
        assert [by_name.pop(one[0], None) for one in arguments or ()] == (arguments or []), name
        assert all(default is not None for _, _, default in by_name.values()), name


@pytest.mark.parametrize(("part", "read"), [("commands", surface.commands), ("config", surface.config_keys)])
def test_flags_and_keys_remain_and_none_becomes_required(part, read, release):
    now = read()
    for name, earlier in json.loads((release / "surface.json").read_text())[part].items():
        assert set(earlier) <= set(now[name])
        assert all(earlier.get(key) for key, required in now[name].items() if required), name


def test_an_override_leaves_the_rest_of_a_stored_baseline_alone(release):
    project = opened(release / "baseline")
    project.update(override("side", 4))
    assert project.first_step().items() >= {"path:lone": 7, "path:side": 4}.items()


def test_the_format_is_raised_in_one_write_before_any_other(release, monkeypatch):
    project, put = opened(release / "steady"), Store._put
    before, exported = project.files(), project.export()

    def once(*given, **more):
        put(*given, **more)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "_put", once)
        project.run()
    assert {path.name for path, content in project.files().items() if before.get(path) != content} <= {MARKER}
    assert project.store.read_json(MARKER) == {"format": FORMAT} and project.export().equals(exported)


def test_a_store_rolls_back_to_a_version_of_that_release(release):
    project = opened(release / "steady")
    number, exported = all_versions(project.store)[-1].number, project.export()
    project.update(RESTORE)
    rollback(project.config, number)
    assert project.export().equals(exported) and project.run() and project.first_step()["path:round"] == 12
