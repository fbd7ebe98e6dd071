import os

import pytest

# No test may reach a service of the developer's, or report usage.
for name in (
    "PREFECT_API_URL",
    "DASK_SCHEDULER_ADDRESS",
    "MLFLOW_TRACKING_URI",
    "FLOWREC_STORE",
    "FLOWREC_DEBUG",
    "FLOWREC_WEBHOOK",
):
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


@pytest.fixture(scope="module")
def s3():
    """moto on loopback, with one bucket."""
    import logging

    import fsspec
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    settings = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "key": "test", "secret": "test"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(fsspec.config.conf, "s3", settings)
        (system := fsspec.filesystem("s3")).makedirs("bucket", exist_ok=True)
        yield system
    server.stop()
