"""The steps of a run: their list, and a heavy run together with its shortcuts, as every real large run is."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flowrec.tasks import pipeline
from flowrec.tasks.forecast import preparation
from flowrec.tasks.run import shortcuts
from flowrec.tasks.run.step import Step
from tests.projects import Noting, Project, close, history

ARCHITECTURE = Path(__file__).parents[2] / "docs/architecture.md"
DAYS = pd.date_range("2024-01-01", periods=71)


def documented_steps():
    section = ARCHITECTURE.read_text().split("## The steps of a run")[1].split("\n## ")[0]
    return re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)


def test_the_docs_and_the_pipeline_name_every_step_that_runs(project, go_large, monkeypatch):
    monkeypatch.setattr(pipeline, "track", lambda _: True)
    pipeline.track.__name__ = "track"
    go_large()
    models = {"PooledLinear": {"rows": 200}, "Naive": {}}
    project.set(models=models, combinations=["blend"], levels=[80], samples=20, backtest={"windows": 1})
    project.set(deliver=[{"file": "forecast.csv"}])
    executor = Noting()
    pipeline.nightly(project.config, executor)
    assert list(dict.fromkeys(executor.steps)) == documented_steps()

    names = {node.id for node in ast.walk(ast.parse(inspect.getsource(pipeline))) if isinstance(node, ast.Name)}
    step_classes = {step.name for step in Step.__subclasses__() if step.__name__ in names}
    assert set(executor.steps) <= names | step_classes


def flows():
    """Returns series of very different sizes, and a meter that disagrees with its paths."""
    paths = history(days=DAYS) * [1, 10, 100, 0.1, 1]
    return paths.assign(**{"node:C": np.random.default_rng(1).poisson(700, len(DAYS))})


def test_a_heavy_night_with_shortcuts_and_a_closure_equals_a_light_and_cold_one(tmp_path, go_large, monkeypatch):
    monkeypatch.setattr(shortcuts, "LARGE", 4)
    monkeypatch.setattr(shortcuts, "LARGEST", 3)
    heavy = Project(tmp_path / "heavy", flows()[:-1])
    heavy.run()
    heavy.update(close("A", "B", effective="2024-03-13"))
    heavy.set(models=None, reconcilers=None, levels=[80], backtest={"windows": 2})
    light = heavy.copy(tmp_path / "light").write("history.csv", flows())
    assert not light.run()["sizing"]["heavy"]

    go_large()
    first_night = heavy.run()
    built = []
    build_panel = preparation.build_panel
    monkeypatch.setattr(preparation, "build_panel", lambda *given: built.append(given) or build_panel(*given))
    manifest = heavy.write("history.csv", flows()).run()
    assert manifest["sizing"]["heavy"]
    assert manifest["sizing"]["shortcuts"]["largest_series"] == 3
    assert manifest["windows"] == first_night["windows"]
    assert len(built) == 1
    assert heavy.forecast().loc["edge:A->B"].gt(0).tolist() == [True, False, False]

    pd.testing.assert_frame_equal(heavy.export(), light.export(), rtol=1e-6)
    pd.testing.assert_frame_equal(heavy.export(everything=True), light.export(everything=True), rtol=1e-6)
    for section in ("weights", "held_out", "interval_scores"):
        assert manifest[section] == pytest.approx(light.manifest[section], rel=1e-6), section
