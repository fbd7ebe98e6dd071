import os

import pytest

# No test may reach a service of the developer's, or report usage.
for name in ("PREFECT_API_URL", "DASK_SCHEDULER_ADDRESS", "MLFLOW_TRACKING_URI", "FLOWREC_STORE", "FLOWREC_DEBUG"):
    os.environ.pop(name, None)
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "AWS_EC2_METADATA_DISABLED": "true", "OMP_NUM_THREADS": "1"}


@pytest.fixture
def project(tmp_path):
    from tests.projects import Project

    return Project(tmp_path)


@pytest.fixture
def steady(project):
    """A project of constant flows."""
    from tests.projects import flat

    return project.write("history.csv", flat())
