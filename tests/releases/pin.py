"""Pins a release: `python -m tests.releases.pin OUT.zip`, run in a checkout of it.

The archive holds that release's public surface, and small projects with their stores and what they exported.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.projects import NEXT, Project, close, flat, history, override
from tests.releases import surface

NEW = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}


def steady(folder):
    """A run between the events, so that some were replayed by a run and some applied by an update."""
    project = Project(folder, flat()[:-1], levels=[80], models=["Naive"])
    project.run()
    project.update(close("A", "B", effective=NEXT))
    project.write("history.csv", flat()).run()
    project.update(NEW, override("lone", 11, ds="2024-02-14"))
    return project


def noisy(folder):
    reconcilers = {"flowrec": {"weights": "shrink", "lower": 0}, "bu": {}}
    project = Project(folder, history(), levels=[80, 95], reconcilers=reconcilers, backtest={"windows": 2})
    project.set(publish={"reconciler": "flowrec"}).run()
    project.update(close("A", "B"), NEW, override("side", 100))
    return project


def baseline(folder):
    project = Project(folder, flat(**{"edge:E->F": 100}), models=["Naive"], reconcilers=["bu", "flowrec"])
    project.set(publish={"reconciler": "bu"}).run()
    return project


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for make in (steady, noisy, baseline):
            frame = make(root / make.__name__).export(everything=True)
            frame.to_parquet(root / make.__name__ / "exported.parquet")
        found = {"library": surface.library(), "commands": surface.commands(), "config": surface.config_keys()}
        (root / "surface.json").write_text(json.dumps(found))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", root)
