import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from distributed import Client

from tests.processes import answers, free_port, start, stop, until


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """Prefect, MLflow, a Dask scheduler with a CPU and a GPU worker, and an S3 server."""
    folder, processes = tmp_path_factory.mktemp("stack"), {}
    ports = {name: free_port() for name in ("prefect", "mlflow", "dask", "s3")}
    urls = {name: f"{'tcp' if name == 'dask' else 'http'}://127.0.0.1:{port}" for name, port in ports.items()}
    settings = {"AWS_ENDPOINT_URL": urls["s3"], "AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
    settings |= {"PREFECT_HOME": str(folder), "PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"}
    settings |= {"PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    compose = yaml.safe_load((Path(__file__).parents[2] / "infra/compose.yaml").read_text())["services"]["mlflow"]
    proxy = {"MLFLOW_HOSTS": f"mlflow.example,127.0.0.1:{ports['mlflow']}", "MLFLOW_ORIGINS": "https://mlflow.example"}
    own = {key: value for key, value in compose["environment"].items() if key.startswith("MLFLOW")}
    settings |= {key: re.sub(r"\$\{(\w+):-.*?\}", lambda name: proxy[name[1]], value) for key, value in own.items()}

    def launch(name, command):
        processes[name] = start(*command.split(), log=folder / f"{name}.log", cwd=folder, env=os.environ | settings)

    def worker(name, more=""):
        local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        launch(name, f"dask worker {urls['dask']} --nthreads 1 --name {name} {local} {more}")

    def at(name):
        return f"--host 127.0.0.1 --port {ports[name]}"

    with pytest.MonkeyPatch.context() as patch:
        for key, value in settings.items():
            patch.setenv(key, value)
        try:
            launch("prefect", f"prefect server start {at('prefect')} --no-ui")
            launch("mlflow", f"mlflow server {at('mlflow')} --workers 1 --backend-store-uri sqlite:///mlflow.db")
            launch("dask", f"dask scheduler {at('dask')} --no-dashboard --dashboard-address 127.0.0.1:0")
            launch("s3", f"moto_server {at('s3')}")
            worker("cpu")
            worker("gpu", "--resources GPU=1")
            until(lambda: answers(f"{urls['prefect']}/api/health") and answers(f"{urls['mlflow']}/health"))
            until(lambda: answers(f"{urls['s3']}/bucket", "PUT"))
            with Client(urls["dask"], timeout=120, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                services = {"prefect": f"{urls['prefect']}/api", "mlflow": urls["mlflow"], "dask": urls["dask"]}
                yield SimpleNamespace(services=services, dask=client, processes=processes, worker=worker)
        finally:
            for process in processes.values():
                stop(process)


@pytest.fixture
def served(project, stack, request):
    """A project that names the stack's servers."""
    return project.set(name=request.node.name, services=stack.services)
