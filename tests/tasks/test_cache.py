"""A cached result is made again when anything that it depends on changes, and only then."""

import numpy as np
import pandas as pd
import pytest

from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.families.family import Dependence, Family, Fit, Spec
from flowrec.tasks.reconcile import candidates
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

    def fit(self, model, batch):
        shared = [model.arguments, model.season, model.horizon, self.depends.recipe]
        shared += [model.seed * self.depends.seed, str(batch.times(1, 1)) * self.depends.times]
        shared += [sum(y.sum() for y in batch.series) * self.depends.others]
        labels = zip(batch.ids, batch.levels, batch.groups.to_numpy().tolist(), strict=True)
        found = [
            digest(y, shared, one if self.depends.labels else 0) for y, one in zip(batch.series, labels, strict=True)
        ]
        return [Fit(np.full(model.horizon, int(one[:6], 16) + 0.0), np.zeros(1)) for one in found]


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
    "other history": ("others", lambda project: project.write("history.csv", corrected("side"))),
    "label": ("labels", renamed),
}


def forecast(project, reconciler="base"):
    return project.first_step(pair=(next(iter(project.config.models)), reconciler))["path:lone"]


@pytest.mark.parametrize("declared", ["", "seed", "others", "labels"])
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


def test_times_recipes_and_library_versions_count(tmp_path, monkeypatch):
    def key(depends):
        monkeypatch.setattr(registry, "FAMILIES", {"echo": Echo(depends)})
        return registry.model_key(Spec("any", "Echo", {}, "echo", 7, 3, 1))

    keys = {key(Dependence(("numpy",))), key(Dependence(("numpy",), recipe=2))}
    monkeypatch.setattr(registry, "version", lambda _: "0")
    assert len(keys | {key(Dependence(("numpy",)))}) == 3
    key(Dependence(times=True))
    hours = history(days=pd.date_range("2024-01-01", periods=42, freq="h", tz="UTC"))
    project = Project(tmp_path, hours, models=["Echo"], freq="h", timezone="UTC")
    assert project.run()["fitted"] == project.set(timezone="Asia/Tokyo").run()["fitted"] > 0


def test_the_real_families_declare_what_they_use(project):
    project.set(models={"AutoETS": {}, "DLinear": {}})
    smoothing, neural = (registry.dependence_of(registry.spec(project.config, name)) for name in project.config.models)
    assert not (smoothing.seed or smoothing.others) and "statsforecast" in smoothing.libraries
    assert neural.seed and neural.others and {"neuralforecast", "torch"} <= set(neural.libraries)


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
    monkeypatch.setattr(candidates, "_measured", lambda *_: 1 / 0)
    assert project.write("history.csv", long(history())[::-1]).set(**settings).run()["fitted"] == 0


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
def test_a_reconciliation_follows_its_rules_members_structure_and_events(change, tmp_path):
    def start(name):
        data = history().assign(**{"node:E": history(1).lone})
        project = Project(tmp_path / name, data, models=["Naive", "SeasonalNaive", "HistoricAverage"])
        project.write("caps.csv", CAPS.format(500)).write("edges.csv", "source,target,cost\nA,D,9\n")
        project.set(network={"paths": "paths.csv", "edges": "edges.csv"}, publish={"model": "mean"})
        project.set(reconcilers={"flowrec": {"bounds": "caps.csv"}}).run()
        project.update(close("A", "B"))
        project.run()
        return project

    cached, fresh = start("cached"), start("fresh")
    before = cached.export(everything=True)
    fresh.store.remove("cache")
    for project in (cached, fresh):
        change(project)
        project.run()
    pd.testing.assert_frame_equal(cached.export(everything=True), fresh.export(everything=True))
    assert not cached.export(everything=True).equals(before)
