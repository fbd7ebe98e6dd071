"""Records the outputs that `test_golden.py` expects. pytest collects this file only when it is named.

To record them with a release's code, from the root of this repository:

    mkdir ../release
    git archive a9ef29a | tar -x -C ../release
    cp tests/releases/*.py ../release/tests/releases/
    (cd ../release && python -m pytest tests/releases/record_golden.py)
    cp -r ../release/tests/releases/golden tests/releases/

Where a result is corrected on purpose, record only that case with the current code, and say why in the commit:

    GOLDEN_CASES='network_events.replay_*' python -m pytest tests/releases/record_golden.py
"""

import gzip
import json
import os
from fnmatch import fnmatch
from pathlib import Path

import pytest

from tests.releases.scenarios import SCENARIOS

GOLDEN = Path(__file__).parent / "golden"


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_record(scenario, tmp_path, go_large, monkeypatch):
    wanted = os.environ.get("GOLDEN_CASES", "*")
    GOLDEN.mkdir(exist_ok=True)
    for case, outputs in SCENARIOS[scenario].outputs(tmp_path, go_large, monkeypatch).items():
        name = f"{scenario}.{case}"
        if fnmatch(name, wanted):
            # With no time in the header, the same outputs give the same file.
            (GOLDEN / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(outputs).encode(), mtime=0))
