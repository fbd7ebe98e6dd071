"""Cache keys follow the code by themselves: changed code misses, and other code does not."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from flowrec.flows.step_wrapper import for_worker
from flowrec.tasks import pipeline
from flowrec.tasks.forecast import blend, jobs
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.model import code_modules
from flowrec.tasks.forecast.planning import PUBLISHING_MODULE
from flowrec.tasks.run import code
from flowrec.tasks.run.executor import ClusterError, call_to
from flowrec.tasks.run.step import Step
from tests.projects import LAST, Noting, Project, history

SETTINGS = {
    "models": ["Naive", "SeasonalNaive", "HistoricAverage"],
    "combinations": ["blend"],
    "publish": {"model": "blend"},
    "levels": [80],
    "samples": 20,
    "backtest": {"windows": 2},
}
CACHED_STEPS = {"fit", "weigh", "reconcile", "score", "describe_errors", "score_intervals"}


def forget_digests():
    code.code_digest.cache_clear()
    code.code_parts.cache_clear()


@pytest.fixture
def edit(monkeypatch):
    """Makes a module's source read differently, as after an upgrade."""

    def change(module):
        sources = code._package_sources()
        monkeypatch.setitem(sources, module, f"{sources[module]}\nEDITED = True\n")
        forget_digests()

    yield change
    monkeypatch.undo()
    forget_digests()


@pytest.fixture(params=["light", "heavy"])
def published(request, tmp_path, go_large):
    if request.param == "heavy":
        go_large()
    project = Project(tmp_path / "project", **SETTINGS)
    assert project.run()["sizing"]["heavy"] == (request.param == "heavy")
    return project


def recomputed(project):
    executor = Noting()
    pipeline.nightly(project.config, executor, tracking=False)
    return CACHED_STEPS.intersection(executor.steps)


def test_each_step_misses_when_its_code_changes_and_the_steps_before_it_do_not(published, edit):
    assert recomputed(published) == set()
    expectations = {
        "flowrec.tasks.views.report.page": set(),
        "flowrec.flows.ui.app": set(),
        "flowrec.tasks.forecast.families.neural": set(),
        "flowrec.tasks.intervals.samples": {"score_intervals"},
        "flowrec.tasks.reconcile.baselines": {"reconcile", "score", "describe_errors", "score_intervals"},
        "flowrec.tasks.forecast.blend": CACHED_STEPS - {"fit"},
        "flowrec.tasks.forecast.families.fallback": CACHED_STEPS,
    }
    for module, expected in expectations.items():
        edit(module)
        assert recomputed(published) == expected, module


def test_blend_weights_follow_changed_code(published, edit, monkeypatch, tmp_path):
    before = published.manifest["weights"]
    monkeypatch.setattr(blend, "EVENNESS", 1.0)
    edit(blend.__name__)
    after = published.run()["weights"]
    cold = Project(tmp_path / "cold", **SETTINGS)
    assert after == cold.run()["weights"]
    assert after != pytest.approx(before, abs=1e-4)
    pd.testing.assert_frame_equal(published.export(), cold.export())


def test_windows_are_prepared_again_when_that_code_changes(published, edit):
    def prepared_entries():
        return len(list(published.folder.glob("store/cache/steps/*/preparation-*")))

    published.run()
    assert prepared_entries() == 3
    edit("flowrec.tasks.prepare.gaps")
    assert published.run()["fitted"] == 0  # The series came out the same.
    assert prepared_entries() == 6


@pytest.mark.parametrize("module", ["flowrec.tasks.events.event_types", "flowrec.tasks.ingest.holidays"])
def test_windows_and_backfills_follow_the_code_that_gives_events_and_holidays_their_meaning(module, project, edit):
    project.set(holidays="US", backtest={"windows": 1}).backfill(LAST)
    edit(module)
    assert project.backfill(LAST)[LAST].number == 2
    assert len(list(project.folder.glob("store/cache/steps/*/preparation-*"))) == 4


def test_a_backfill_is_due_again_when_the_reconcilers_change_places(project):
    project.set(reconcilers=["bu", "flowrec"]).backfill(LAST)
    assert project.set(reconcilers=["flowrec", "bu"]).backfill(LAST)[LAST].number == 2
    assert project.manifest["reconciler"] == "flowrec"


def test_a_new_version_of_a_library_refits_only_its_models(project, monkeypatch, edit):
    one_model = project.set(models=["Naive"]).run()["fitted"]
    project.set(models=["Naive", "HistoricAverage"]).run()
    installed = code.library_version
    monkeypatch.setattr(code, "library_version", lambda name: "99" if name == "statsforecast" else installed(name))
    forget_digests()
    assert project.run()["fitted"] == one_model


def test_a_backfill_is_due_again_after_an_upgrade(project, edit):
    project.backfill(LAST)
    edit("flowrec.flows.ui.app")
    assert project.backfill(LAST) == {LAST: None}
    edit("flowrec.tasks.backtest.selector")
    assert project.backfill(LAST)[LAST].number == 2


def test_a_worker_with_other_code_refuses_the_work(edit):
    sent = for_worker(call_to(blend.blend_weights, [], 2))
    assert sent().tolist() == [0.5, 0.5]
    edit("flowrec.solvers.solver")
    with pytest.raises(ClusterError, match="refused the step blend_weights.*'flowrec.solvers.solver'"):
        sent()


def step_modules():
    steps = [step.__module__ for step in Step.__subclasses__()]
    families = [module for family in registry.FAMILIES.values() for module in code_modules(family)]
    return [*steps, *families, pipeline.prepare.__module__, pipeline.tile.__module__, PUBLISHING_MODULE]


def test_no_step_imports_the_page_or_a_library_without_a_version():
    assert code_modules(registry.FAMILIES["pooled"])[0] == jobs.__name__
    assert pipeline.write_forecast.__module__ == PUBLISHING_MODULE
    parts = code.code_parts(*step_modules())
    assert not [name for name in parts if name.startswith(("flowrec.flows", "flowrec.tasks.views"))]
    assert not [name for name, version in parts.items() if version == code.NOT_INSTALLED]
    assert {"numpy", "lightgbm", "statsforecast", "torch", "hierarchicalforecast"} <= parts.keys()


def test_the_quick_search_finds_every_import_that_the_parser_finds():
    sources = code._package_sources()
    for module, source in sources.items():
        statements = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]
        expected = {name for node in statements for name in code._imported_modules(ast.unparse(node))}
        assert expected <= set(code._imports(source)), module
        assert all(len(node.names) == 1 for node in statements if isinstance(node, ast.Import)), module
        assert not any(node.level for node in statements if isinstance(node, ast.ImportFrom)), module
    hidden = [module for module in code.code_parts(*step_modules()) if "import_module(" in sources.get(module, "")]
    assert not hidden


RUN_ONCE = """
import json, sys
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.run import sizing
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.files import Store

sizing.HEAVY = int(sys.argv[2])
config = load_config(sys.argv[1])
print(json.dumps(pipeline.nightly(config, Executor(), tracking=False).manifest(Store.of(config))["weights"]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("heavy_from", [0, 10**9], ids=["heavy", "light"])
def test_editing_an_installed_file_changes_the_next_run(heavy_from, tmp_path):
    installed = shutil.copytree(code.PACKAGE_FOLDER, tmp_path / "site" / "flowrec")
    kept, cold = (Project(tmp_path / name, history(), **SETTINGS) for name in ("kept", "cold"))

    def weights(project):
        command = [sys.executable, "-P", "-c", RUN_ONCE, str(project.path), str(heavy_from)]
        environment = os.environ | {"PYTHONPATH": str(installed.parent)}
        return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

    before = weights(kept)
    file = installed / "tasks/forecast/blend.py"
    file.write_text(file.read_text().replace("EVENNESS = 0.35", "EVENNESS = 1.0"))
    after = weights(kept)
    assert after != pytest.approx(before, abs=1e-4)
    assert after == weights(cold)
