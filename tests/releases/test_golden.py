"""The pipeline gives the numbers that release a9ef29a gave. `record_golden.py` says how they were recorded.

`GOLDEN_EXACT=1` demands equality up to the last few bits, which holds on the machine that recorded them.

Three cases are corrected, and were recorded with later code: `replay_revoke` of `network_events` and of
`network_events_heavy`, and `network_reconcilers.replay_next_night`. Each has a closure in `mode: local`. The release
solved such a closure to the optimum whenever a run or a revoke applied it again, and so moved the numbers that its
update had published. It stays local, as `tests/tasks/test_replay.py` checks against independent values.
"""

import gzip
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.releases.scenarios import SCENARIOS, Scenario

GOLDEN = Path(__file__).parent / "golden"
CASES = sorted(path.name.removesuffix(".json.gz") for path in GOLDEN.glob("*.json.gz"))

# Relative tolerances.
EXACT_TOLERANCE = 1e-13
TOLERANCE = 1e-7
# Another processor's last digit can move a tree's split. With other NumPy and BLAS kernels, that moved the total
# by 1%, small series by much more of their own size, and the scores of single steps by a fifth. So where LightGBM
# takes part, forecasts are judged against the size of the largest series, and only the headline figures are compared.
LIGHTGBM_FORECAST_TOLERANCE = 0.04
LIGHTGBM_HEADLINE_TOLERANCE = 0.1
HEADLINE_KEYS = ("model", "reconciler", "windows", "failures", "weights", "held_out")

# Numbers below this size are compared as if they had it, since a zero may come out as a rounding error.
SMALLEST_SIZE = 1.0
DIFFERENCES_SHOWN = 12


def export_differences(
    name: str, actual: pd.DataFrame, expected: pd.DataFrame, tolerance: float, loose: bool
) -> Iterator[str]:
    """Describes each column that differs, judged against each series' own size or, if `loose`, the largest one's."""
    if list(actual) != list(expected) or len(actual) != len(expected):
        yield f"{name}: {len(actual)} rows of {list(actual)}, expected {len(expected)} of {list(expected)}"
        return
    series_size = expected.forecast.abs().groupby(expected.unique_id).transform("max").clip(lower=SMALLEST_SIZE)
    if loose:
        series_size = series_size.max()
    for column in expected:
        if pd.api.types.is_numeric_dtype(expected[column]):
            size = SMALLEST_SIZE if column.startswith("weight:") and not loose else series_size
            agrees = (actual[column] - expected[column]).abs() <= tolerance * size
            agrees |= actual[column].isna() & expected[column].isna()
        else:
            agrees = actual[column] == expected[column]
        if not agrees.all():
            row = agrees.idxmin()
            place = " ".join(expected.loc[row, ["model", "reconciler", "unique_id", "ds"]])
            yield (
                f"{name}.{column}: {(~agrees).sum()} rows differ, first {place}: "
                f"{actual.loc[row, column]}, expected {expected.loc[row, column]}"
            )


def record_differences(name: str, actual, expected, tolerance: float) -> Iterator[str]:
    """Describes where two JSON values differ. A mapping may have gained keys."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key, value in expected.items():
            yield from record_differences(f"{name}.{key}", actual.get(key, "absent"), value, tolerance)
    elif isinstance(expected, list) and isinstance(actual, list) and len(actual) == len(expected):
        for index, value in enumerate(expected):
            yield from record_differences(f"{name}[{index}]", actual[index], value, tolerance)
    elif isinstance(expected, float) and isinstance(actual, float | int):
        if not np.isclose(actual, expected, rtol=tolerance, atol=tolerance * SMALLEST_SIZE, equal_nan=True):
            yield f"{name}: {actual}, expected {expected}"
    elif actual != expected:
        yield f"{name}: {actual!r:.200}, expected {expected!r:.200}"


def case_differences(actual: dict, expected: dict, scenario: Scenario) -> list[str]:
    exact = os.environ.get("GOLDEN_EXACT") == "1"
    loose = scenario.uses_lightgbm and not exact
    manifest = {key: value for key, value in expected.items() if key != "exports"}
    if loose:
        forecast_tolerance = LIGHTGBM_FORECAST_TOLERANCE
        manifest_tolerance = LIGHTGBM_HEADLINE_TOLERANCE
        manifest = {key: value for key, value in manifest.items() if key in HEADLINE_KEYS}
    else:
        forecast_tolerance = EXACT_TOLERANCE if exact else TOLERANCE
        manifest_tolerance = forecast_tolerance

    differences = []
    for name, columns in expected["exports"].items():
        frame = pd.DataFrame(actual["exports"][name])
        differences += export_differences(name, frame, pd.DataFrame(columns), forecast_tolerance, loose)
    differences += record_differences("manifest", actual, manifest, manifest_tolerance)
    return differences


@pytest.fixture(scope="module")
def outputs_by_scenario():
    """Keeps each scenario's outputs, so that it runs once for all its cases."""
    return {}


@pytest.mark.parametrize("name", CASES)
def test_outputs_are_those_of_the_release(name, outputs_by_scenario, tmp_path, go_large, monkeypatch):
    scenario, case = name.split(".")
    if scenario not in outputs_by_scenario:
        outputs_by_scenario[scenario] = SCENARIOS[scenario].outputs(tmp_path, go_large, monkeypatch)
    actual = json.loads(json.dumps(outputs_by_scenario[scenario][case]))
    expected = json.loads(gzip.decompress((GOLDEN / f"{name}.json.gz").read_bytes()))

    differences = case_differences(actual, expected, SCENARIOS[scenario])

    if differences:
        pytest.fail("\n".join(differences[:DIFFERENCES_SHOWN]), pytrace=False)


def test_every_scenario_was_recorded():
    assert {name.split(".")[0] for name in CASES} == set(SCENARIOS)
