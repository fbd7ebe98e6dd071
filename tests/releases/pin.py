"""Pins a release in an archive: its public surface, and small projects with their stores and what they exported.

pytest collects this file only when it is named. From the root of this repository:

    mkdir ../release
    git archive a9ef29a | tar -x -C ../release
    cp tests/releases/*.py ../release/tests/releases/
    (cd ../release && python -m pytest tests/releases/pin.py)
    cp ../release/pinned.zip tests/releases/a9ef29a.zip
"""

import json
import shutil
from pathlib import Path

import flows
from tests.projects import NEXT, Project, close, flat, history, override
from tests.releases import surface
from tests.releases.internals import deliver, rollback
from tests.releases.scenarios import (
    NEW_EDGE,
    add_nights,
    network_project,
    path_history,
    revoke,
    shop_history,
    shop_project,
)

# With windows a day apart, the next night has one of tonight's, and so finds work of this release in the cache.
BACKTEST = {"windows": 2, "step": 1}


def steady(folder: Path) -> Project:
    """Constant flows, with one event that a run replayed and two that an update applied."""
    project = Project(folder, flat()[:-1], levels=[80], models=["Naive"])
    project.run()
    project.update(close("A", "B", effective=NEXT))
    project.write("history.csv", flat()).run()
    project.update(NEW_EDGE, override("lone", 11, ds="2024-02-14"))
    return project


def noisy(folder: Path) -> Project:
    """Weights that were learnt from residuals, with a backtest and intervals."""
    reconcilers = {"flowrec": {"weights": "shrink", "lower": 0}, "bu": {}}
    project = Project(folder, history(), levels=[80, 95], reconcilers=reconcilers, backtest={"windows": 2})
    project.set(publish={"reconciler": "flowrec"}).run()
    project.update(close("A", "B"), NEW_EDGE, override("side", 100))
    return project


def baseline(folder: Path) -> Project:
    """A published baseline, on a history in which an edge disagrees with its path."""
    project = Project(folder, flat(**{"edge:E->F": 100}), models=["Naive"], reconcilers=["bu", "flowrec"])
    project.set(publish={"reconciler": "bu"}).run()
    return project


def routes(folder: Path) -> Project:
    """A blend on a network with a binding constraint. Of its events, "close" and "new" stand and two are revoked."""
    project = network_project(
        folder,
        horizon=7,
        models=["SeasonalNaive", "Naive"],
        combinations=["blend"],
        reconcilers={"flowrec": {"lower": 0, "constraints": "dock.csv"}},
        publish={"model": "blend"},
        backtest=BACKTEST,
        levels=[80],
        samples=20,
    )
    project.write("dock.csv", "name,unique_id,coefficient,upper\ndock,edge:C->D,1,1300\ndock,edge:E->C,2,\n")
    project.run()  # version 1
    project.update(close("A", "B", effective="2024-02-14"), override("side", 500, ds="2024-02-15"))  # 2
    add_nights(project, 1, path_history)
    project.run()  # 3
    project.update(NEW_EDGE, revoke("override"))  # 4
    project.update(close("E", "F", "mistake"))  # 5
    rollback(project.config, 4)  # 6
    return project


def shops(folder: Path) -> Project:
    """Holidays, regressors, weeks and a weekly constraint, delivered to SQLite. Only the event "kept" stands."""
    project = shop_project(
        folder,
        models={"SeasonalNaive": {"adjust": True}},
        reconcilers={"flowrec": {"lower": 0, "constraints": "van.csv"}},
        temporal=["W"],
        deliver=[{"database": "sqlite:///plans.db", "table": "forecast"}],
        backtest=BACKTEST,
        samples=20,
    )
    project.write("van.csv", "name,unique_id,freq,upper\nvan,shop=south/item=tea,W,5000\nvan,item=jam,W,\n")
    project.run()  # version 1
    add_nights(project, 1, shop_history)
    project.run()  # 2
    project.update(override("shop=north", 9000, "kept", "2024-02-14"), override("item=oil", 90, ds="2024-02-15"))  # 3
    project.update(revoke("override"))  # 4
    project.update(override("total", 100, "mistake", "2024-02-16"))  # 5
    rollback(project.config, 4)  # 6
    assert deliver(project.config)
    return project


def save_exports(project: Project) -> None:
    """Saves each kind of export in `exports/`, and lists the arguments that gave them in `exports.json`."""
    public = flows.Project(project.path)
    arguments_by_name = {"why": {"why": True}, "first_night": {"as_of": "2024-02-11"}}
    arguments_by_name |= {f"version_{number}": {"version": number} for number in public.versions().version.tolist()}
    arguments_by_name |= {f"freq_{freq}": {"freq": freq} for freq in project.settings.get("temporal", [])}
    (project.folder / "exports").mkdir()
    for name, arguments in arguments_by_name.items():
        public.export(**arguments).to_parquet(project.folder / "exports" / f"{name}.parquet")
    project.write("exports.json", json.dumps(arguments_by_name))


def test_pin(tmp_path, go_large):
    projects = {make.__name__: make(tmp_path / make.__name__) for make in (steady, noisy, baseline, shops)}
    go_large()  # so that one store has the files of a large run
    projects["routes"] = routes(tmp_path / "routes")

    for project in projects.values():
        project.export(everything=True).to_parquet(project.folder / "exported.parquet")
    for name in ("routes", "shops"):
        save_exports(projects[name])

    pinned_surface = {
        "library": surface.library(),
        "commands": surface.commands(),
        "config": surface.config_keys(),
        "page": surface.page_routes(projects["routes"]),
    }
    (tmp_path / "surface.json").write_text(json.dumps(pinned_surface))
    shutil.make_archive("pinned", "zip", tmp_path)
