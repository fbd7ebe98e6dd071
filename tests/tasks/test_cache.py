"""A cached result is made again when anything that it depends on changes, and only then."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flowrec.tasks.forecast.cached_forecasts import CachedForecasts, write_batch_forecast
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.families.family import BaseForecast, Dependence, Family, ModelSpec
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.reconcile import candidates
from flowrec.tasks.run.cache import Cache
from flowrec.tasks.store.files import digest
from tests.projects import DAYS, Project, close, history, long, override

CAPS = "unique_id,upper\nlone,{}\n"


class Echo(Family):
    """Its forecast is a digest of all that it says it depends on."""

    def __init__(self, depends):
        self.depends = depends

    def kinds(self):
        return ["Echo"]

    def validate(self, model):
        assert set(model.arguments) <= {"option"}

    def dependence(self, model):
        return self.depends

    def forecast(self, model, batch):
        shared = [model.arguments, model.season, model.horizon]
        shared += [model.seed * self.depends.seed, str(batch.times(1, 1)) * self.depends.times]
        shared += [sum(y.sum() for y in batch.series) * self.depends.other_series]
        labels = zip(batch.ids, batch.levels, batch.groups.to_numpy().tolist(), strict=True)
        found = [
            digest(y, shared, one if self.depends.labels else 0) for y, one in zip(batch.series, labels, strict=True)
        ]
        return BaseForecast(np.array([np.full(model.horizon, int(text[:6], 16) + 0.0) for text in found]))


def corrected(path):
    return history().assign(**{path: history()[path].mask(DAYS[0] == DAYS, 0)})


def renamed(project):
    project.write("paths.csv", (project.folder / "paths.csv").read_text().replace("E>F", "E>G"))


CHANGES = {
    "own history": (None, lambda project: project.write("history.csv", corrected("lone"))),
    "argument": (None, lambda project: project.set(models={"Echo": {"option": 1}})),
    "season": (None, lambda project: project.set(season=2)),
    "horizon": (None, lambda project: project.set(horizon=2)),
    "seed": ("seed", lambda project: project.set(seed=2)),
    "other history": ("other_series", lambda project: project.write("history.csv", corrected("side"))),
    "label": ("labels", renamed),
}


def forecast(project, reconciler="base"):
    return project.first_step(pair=(next(iter(project.config.models)), reconciler))["path:lone"]


@pytest.mark.parametrize("declared", ["", "seed", "other_series", "labels"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_forecast_follows_what_its_family_declares(change, declared, project, monkeypatch):
    needs, make = CHANGES[change]
    monkeypatch.setattr(registry, "FAMILIES", {"echo": Echo(Dependence(**{declared: True} if declared else {}))})
    everything = project.set(models=["Echo"], reconcilers=["bu"]).run()["fitted"]
    before = forecast(project)
    make(project)
    fitted = project.run()["fitted"]
    if needs in (None, declared):
        assert forecast(project) != before and forecast(project, "bu") == forecast(project)
    else:
        assert forecast(project) == before and fitted < (
            everything / 2 if "history" in change or declared == "labels" else 1
        )


def test_a_family_that_reads_the_times_follows_the_calendar(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "FAMILIES", {"echo": Echo(Dependence(times=True))})
    hours = history(days=pd.date_range("2024-01-01", periods=42, freq="h", tz="UTC"))
    project = Project(tmp_path, hours, models=["Echo"], freq="h", timezone="UTC")
    assert project.run()["fitted"] == project.set(timezone="Asia/Tokyo").run()["fitted"] > 0


def test_the_real_families_declare_what_they_use(project):
    project.set(models={"AutoETS": {}, "DLinear": {}})
    specs = [registry.spec(project.config, name) for name in project.config.models]
    smoothing, neural = (registry.family_of(spec).dependence(spec) for spec in specs)
    assert not (smoothing.seed or smoothing.other_series)
    assert neural.seed and neural.other_series


class Sparing(Family):
    """Forecasts the mean of each series. It gives quantiles, and no residuals."""

    def kinds(self):
        return ["Sparing"]

    def validate(self, model):
        assert not model.arguments

    def forecast(self, model, batch):
        def repeated(values):
            return np.repeat(values[:, None], model.horizon, axis=1)

        table = batch.series.table
        quantiles = {0.9: repeated(np.nanquantile(table, 0.9, axis=1))}
        return BaseForecast(repeated(np.nanmean(table, axis=1)), quantiles=quantiles)


def test_a_new_family_is_one_class_and_one_line_and_needs_no_residuals(project, monkeypatch):
    monkeypatch.setitem(registry.FAMILIES, "sparing", Sparing())
    project.set(models=["Sparing"], levels=[80], backtest={"windows": 2}).run()
    table = project.export().set_index("unique_id").loc["path:lone"]
    assert table["forecast"].tolist() == pytest.approx([history().lone.mean()] * 3)
    assert (table["lo-80"] < table["forecast"] - 10).all()
    assert (table["hi-80"] > table["forecast"] + 10).all()


def test_quantiles_are_cached_by_series(project):
    family = Sparing()
    model = Model.of(ModelSpec("any", "Sparing", {}, "sparing", 7, 2, 0), family)
    cache = Cache(project.store)
    for name, digests, values in (("first", ["a", "b"], [1.0, 2.0]), ("second", ["c"], [3.0])):
        point = np.repeat(np.array(values)[:, None], 2, axis=1)
        write_batch_forecast(cache, model, 0, name, digests, BaseForecast(point, quantiles={0.9: 10 * point}))
    quantiles = CachedForecasts(cache, model, 0, pa.array(["c", "a"])).quantiles()
    assert {probability: table.tolist() for probability, table in quantiles.items()} == {0.9: [[30, 30], [10, 10]]}


@pytest.mark.parametrize(
    "settings",
    [
        {"name": "other", "keep": 3, "seed": 5, "levels": [80], "samples": 50},
        {"models": {"renamed": {"class": "SeasonalNaive"}}, "selection": {"metric": "mae"}},
        {"reconcilers": {"renamed": {"method": "flowrec", "lower": 0}}, "update": {"tolerance": 1}},
    ],
)
def test_other_settings_fit_and_reconcile_nothing(settings, project, monkeypatch):
    project.run()
    monkeypatch.setattr(candidates, "reconcile_measured", lambda *_: 1 / 0)
    assert project.write("history.csv", long(history())[::-1]).set(**settings).run()["fitted"] == 0


@pytest.fixture(scope="module")
def rerun_after_closure(tmp_path_factory):
    """A project with bounds, costs and a combination, whose cache is full. Tests work on copies of it."""
    data = history().assign(**{"node:E": history(1).lone})
    project = Project(tmp_path_factory.mktemp("rerun"), data, models=["Naive", "SeasonalNaive", "HistoricAverage"])
    project.write("caps.csv", CAPS.format(500))
    project.write("edges.csv", "source,target,cost\nA,D,9\n")
    project.set(network={"paths": "paths.csv", "edges": "edges.csv"}, publish={"model": "mean"})
    project.set(reconcilers={"flowrec": {"bounds": "caps.csv"}})
    project.run()
    project.update(close("A", "B"))
    project.run()
    return project


def test_the_cache_of_a_copied_project_still_serves(rerun_after_closure, tmp_path, monkeypatch):
    monkeypatch.setattr(candidates, "reconcile_measured", lambda *_: pytest.fail("it reconciled again"))
    assert rerun_after_closure.copy(tmp_path / "copy").run()["fitted"] == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda project: project.write("caps.csv", CAPS.format(50)),
        lambda project: project.set(reconcilers={"flowrec": {"bounds": "caps.csv", "loss": "l1"}}),
        lambda project: project.set(models=["Naive", "HistoricAverage"]),
        lambda project: project.set(combinations=["median"], publish={"model": "median"}),
        lambda project: project.write(
            "paths.csv", (project.folder / "paths.csv").read_text().replace("A>C>B", "A>E>B")
        ),
        lambda project: project.write("edges.csv", "source,target,cost\nA,D,1\n"),
        lambda project: project.update(override("round", 5)),
    ],
)
def test_a_reconciliation_follows_its_rules_members_structure_and_events(change, rerun_after_closure, tmp_path):
    cached = rerun_after_closure.copy(tmp_path / "cached")
    fresh = rerun_after_closure.copy(tmp_path / "fresh")
    before = cached.export(everything=True)
    fresh.store.remove("cache")
    for project in (cached, fresh):
        change(project)
        project.run()
    pd.testing.assert_frame_equal(cached.export(everything=True), fresh.export(everything=True))
    assert not cached.export(everything=True).equals(before)
