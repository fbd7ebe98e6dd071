"""A user whose own modules have the names that FlowRec once installed, and who does without Prefect."""

import os
import subprocess
import sys

import pandas as pd

from tests.projects import Project, close

# Its batches count as slow, so they go to Dask's workers however small they are.
SLOW_MODEL = {"AutoETS": {"model": "ANA"}}

# It leaves a mark before it fails, since a preloading process would swallow the error.
TRAP = """
import pathlib
(pathlib.Path({folder!r}) / f"imported-{{__name__}}").touch()
raise ImportError(f"the user's own {{__name__}} was imported")
"""

SCRIPT = f"""
import logging
import pandas as pd
import flowrec

logging.basicConfig(level=logging.INFO, format="%(message)s")
project = flowrec.Project("flowrec.yaml")
project.check()
assert project.run().number == 1
assert project.update({close("A", "B")}).number == 2
assert project.rollback(1).number == 3
project.prune(1)
assert project.status()["healthy"], project.status()
keys = {{"network": {{"paths": "paths.csv"}}, "freq": "D", "season": 7, "horizon": 3, "models": ["SeasonalNaive"]}}
assert len(flowrec.forecast(pd.read_csv("history.csv"), **keys)) == len(project.export())
print(flowrec.__file__)
"""


class UserProject(Project):
    """A project beside `tasks.py`, `flows/` and a `prefect.py`, none of which may be imported by any process."""

    def __init__(self, folder, installed_in):
        services = {"prefect": "none", "workers": 2}
        super().__init__(folder, models=SLOW_MODEL, backtest={"windows": 2}, services=services)
        self.set(deliver=[{"file": "plan.csv"}])
        (self.folder / "flows").mkdir()
        for name in ("tasks.py", "flows/__init__.py", "prefect.py"):
            self.write(name, TRAP.format(folder=str(self.folder)))
        self.environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(self.folder), str(installed_in)])}

    def python(self, *arguments):
        """Runs Python in the user's folder, which is also first on its path."""
        finished = subprocess.run(
            [sys.executable, *arguments], cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        assert finished.returncode == 0, finished.stderr
        return finished

    def imported_traps(self):
        return [path.name for path in self.folder.glob("imported-*")]

    def delivered(self):
        return pd.read_csv(self.folder / "plan.csv")
