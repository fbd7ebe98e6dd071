"""Stores that use all that release a9ef29a could store. `pin.py` says what each project and version holds."""

import json
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

import flows
from tests.projects import override
from tests.releases.archives import unpack_project
from tests.releases.internals import deliver, rollback
from tests.releases.scenarios import add_nights, path_history, revoke, shop_history

RELEASE = "a9ef29a"
A_DAY_AHEAD = "2024-02-14"


@pytest.fixture(params=["routes", "shops"])
def project(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def routes(tmp_path, go_large):
    go_large()  # as it was when it was pinned
    return unpack_project(RELEASE, "routes", tmp_path)


@pytest.fixture
def shops(tmp_path):
    return unpack_project(RELEASE, "shops", tmp_path)


def released_export(project, name):
    return pd.read_parquet(project.folder / "exports" / f"{name}.parquet")


def released_forecast(project, version):
    """Returns a version's forecast as the release exported it, as series × time."""
    return released_export(project, f"version_{version}").pivot(index="unique_id", columns="ds", values="forecast")


def run_next_night(project):
    add_nights(project, 2, shop_history if project.folder.name == "shops" else path_history)
    return project.run()


def delivered_rows(project):
    with closing(sqlite3.connect(project.folder / "plans.db")) as connection:
        return pd.read_sql("select * from forecast", connection)


def test_every_export_is_the_same_and_the_store_is_not_changed(project):
    files_before = project.files()
    public = flows.Project(project.path)

    expected = pd.read_parquet(project.folder / "exported.parquet")
    pd.testing.assert_frame_equal(public.export(all=True), expected, check_exact=True)
    for name, arguments in json.loads((project.folder / "exports.json").read_text()).items():
        # The parts of `why` and the periods' sums are computed on export, so their last digit depends on the machine.
        exact = name.startswith("version")
        pd.testing.assert_frame_equal(
            public.export(**arguments), released_export(project, name), check_exact=exact, rtol=1e-9, obj=name
        )
    assert project.files() == files_before


def test_an_override_moves_its_series(project):
    series = "shop=north/item=tea" if project.folder.name == "shops" else "path:lone"
    before = project.forecast().loc[series, A_DAY_AHEAD]

    assert not project.update(override(series, before + 3000, "later", A_DAY_AHEAD)).rejected
    assert project.forecast().loc[series, A_DAY_AHEAD] > before + 300


def test_revoking_the_last_override_gives_the_runs_forecast(shops):
    assert not shops.update(revoke("kept")).rejected
    pd.testing.assert_frame_equal(shops.forecast(), released_forecast(shops, 2), rtol=1e-5)


def test_revoking_a_closure_opens_the_edge_and_keeps_the_other_event(routes):
    assert routes.forecast().loc["edge:A->B", A_DAY_AHEAD] == 0

    assert not routes.update(revoke("close")).rejected
    assert routes.forecast().loc["edge:A->B", A_DAY_AHEAD] > 1000
    assert routes.forecast().loc["path:p8", A_DAY_AHEAD] > 0


@pytest.mark.parametrize("version", [1, 3, 5])
def test_a_rollback_gives_that_versions_export(version, project):
    rollback(project.config, version)
    pd.testing.assert_frame_equal(project.export(), released_export(project, f"version_{version}"), check_exact=True)


def test_the_releases_cache_does_not_change_the_next_night(project, tmp_path):
    uncached = unpack_project(RELEASE, project.folder.name, tmp_path / "uncached")
    shutil.rmtree(uncached.folder / "store" / "cache")

    manifest = run_next_night(project)
    uncached_manifest = run_next_night(uncached)

    assert project.export().ds.min() == pd.Timestamp(A_DAY_AHEAD)
    pd.testing.assert_frame_equal(project.export(everything=True), uncached.export(everything=True), rtol=1e-9)
    assert manifest["held_out"] == pytest.approx(uncached_manifest["held_out"])


def test_the_next_night_keeps_the_standing_events_and_not_the_revoked(routes):
    run_next_night(routes)
    forecast = routes.forecast()

    assert (forecast.loc["edge:A->B"] == 0).all()
    assert (forecast.loc["path:p8"] > 0).all()
    assert forecast.loc["edge:E->F"].sum() > 0
    assert routes.manifest["events"] == ["close", "new"]


def test_a_prune_keeps_the_standing_forecast_and_the_store_still_runs(project):
    public = flows.Project(project.path)
    exported = project.export(why=True)
    shutil.rmtree(project.folder / "store" / "outbox")  # a version that waits for MLflow is never pruned

    assert public.prune(keep=1)["versions"] > 0
    assert project.export(why=True).equals(exported)
    assert not run_next_night(project)["failures"]


def test_a_table_that_is_up_to_date_is_not_written_again(shops):
    database_before = (shops.folder / "plans.db").read_bytes()

    assert deliver(shops.config)
    assert (shops.folder / "plans.db").read_bytes() == database_before


def test_the_delivered_table_is_recognised_and_replaced(shops):
    assert delivered_rows(shops).forecast.tolist() == shops.export().forecast.tolist()

    run_next_night(shops)

    assert delivered_rows(shops).ds.min() == A_DAY_AHEAD
    assert delivered_rows(shops).forecast.tolist() == shops.export().forecast.tolist()
