"""docs/tutorial.md, typed into a shell."""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.processes import BIN, flowrec, start, stop, until

DOCS = Path(__file__).parents[2] / "docs"
READY = {"flowrec ui": "The forecast is at", "flowrec serve": "flowrec-update/brewery"}


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    shutil.copy(DOCS / "sales.csv", tmp_path)
    options, printed = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}}, ""
    for block in re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL):
        if not (ready := READY.get(" ".join(block.split()[:2]))):
            done = subprocess.run(["bash", "-ec", block], capture_output=True, text=True, **options)
            assert done.returncode == 0 and "warning: the history" not in done.stderr, done.stderr
            printed += done.stdout
            continue
        process = start(*block.split(), log=(log := tmp_path / "log"), **options)
        try:
            until(lambda: ready in log.read_text() or process.poll() is not None)  # noqa: B023
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0, log.read_text()
        finally:
            stop(process)
    assert all(
        text in printed for text in ("would be stranded, on", "1 limit would bind", "rollback to 1", "refit (revoked)")
    )
    sheets = pd.read_excel(tmp_path / "brewery/plan.xlsx", None, index_col=0)
    assert sheets["node"].filter(like="depot", axis=0).sum().tolist() == pytest.approx(sheets["path"].sum().tolist())
    assert sheets["node"].loc["node:East depot"].min() > 100
    assert "Healthy" in flowrec("status", "brewery/flowrec.yaml", **options).stdout
