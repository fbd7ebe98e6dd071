"""What `import flowrec` offers, and what an install puts on a user's path."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import flowrec
import flows
from tests.flows.user_project import SCRIPT, UserProject

REPOSITORY = Path(flowrec.__file__).parents[1]


@pytest.mark.parametrize("name", flows.__all__)
def test_the_released_alias_gives_the_same_objects(name):
    assert getattr(flows, name) is getattr(flowrec, name)


def test_importing_flowrec_loads_no_heavy_library():
    program = "import sys, flowrec, flows; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pandas", "pydantic", "prefect", "flowrec.tasks"} & set(loaded)


def build(folder, *options):
    """Builds the wheel: from the sdist, unless the options say `--wheel`. This fetches the build backend."""
    subprocess.run([sys.executable, "-m", "build", *options, "--outdir", folder, REPOSITORY], check=True)
    (path,) = folder.glob("*.whl")
    return zipfile.ZipFile(path)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(tmp_path_factory.mktemp("from_sdist"))


@pytest.fixture(scope="module")
def site(wheel, tmp_path_factory):
    """The folder into which the wheel is unpacked."""
    folder = tmp_path_factory.mktemp("site")
    wheel.extractall(folder)
    return folder


@pytest.mark.slow
@pytest.mark.xdist_group("wheel")
class TestTheWheel:
    def test_a_clone_and_the_sdist_give_the_same_files(self, wheel, tmp_path):
        assert sorted(build(tmp_path, "--wheel").namelist()) == sorted(wheel.namelist())

    def test_only_the_alias_is_installed_beside_flowrec(self, wheel):
        beside = [name for name in wheel.namelist() if not name.startswith(("flowrec/", "flowrec-"))]
        assert sorted(beside) == ["flows/__init__.py", "flows/__main__.py"]

    @pytest.mark.parametrize("package", ["flows", "tasks"])
    def test_it_holds_every_file_of_the_linked_packages(self, package, wheel):
        files = [path for path in (REPOSITORY / package).rglob("*") if path.suffix in (".py", ".js", ".css", ".html")]
        assert {f"flowrec/{path.relative_to(REPOSITORY)}" for path in files} <= set(wheel.namelist())

    def test_it_is_marked_as_typed(self, wheel):
        assert "flowrec/py.typed" in wheel.namelist()

    def test_the_released_alias_writes_the_example(self, site, tmp_path):
        subprocess.run([sys.executable, "-m", "flows", "init", tmp_path], cwd=site, check=True)
        assert (tmp_path / "flowrec.yaml").read_text() == (REPOSITORY / "configs/example/flowrec.yaml").read_text()

    def test_it_works_beside_a_users_own_tasks_and_flows(self, site, tmp_path):
        user = UserProject(tmp_path, site)
        finished = user.python("-c", SCRIPT)
        assert finished.stdout.strip() == str(site / "flowrec/__init__.py")
        assert "Starting a local Dask cluster" in finished.stderr
        assert user.imported_traps() == []

    def test_so_does_a_prefect_run_from_the_command_line(self, site, tmp_path):
        user = UserProject(tmp_path, site).set(services={"workers": 2})
        (user.folder / "prefect.py").unlink()
        finished = user.python("-m", "flowrec", "run", "flowrec.yaml")
        assert "Starting a local Prefect server" in finished.stderr
        assert "Starting a local Dask cluster" in finished.stderr
        assert user.imported_traps() == []
