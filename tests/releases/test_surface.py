"""What was written against a release still works."""

import subprocess
import sys

import pytest

from tests.releases import surface
from tests.releases.archives import RELEASES, pinned_surface, unpack_project


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_remain(release):
    library = surface.library()
    for name, pinned in pinned_surface(release)["library"].items():
        assert name in library
        released = [surface.Argument(*argument) for argument in pinned or []]
        current = library[name] or []
        positional = [argument for argument in released if argument.kind.startswith("POSITIONAL")]
        added = set(current) - set(released)

        assert current[: len(positional)] == positional, name
        assert set(released) <= set(current), name
        assert all(argument.default is not None for argument in added), name


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(("part", "read"), [("commands", surface.commands), ("config", surface.config_keys)])
def test_flags_and_keys_remain_and_none_becomes_required(part, read, release):
    current = read()
    for name, released in pinned_surface(release)[part].items():
        required_now = {key for key, required in current[name].items() if required}
        required_then = {key for key, required in released.items() if required}

        assert set(released) <= set(current[name]), name
        assert required_now <= required_then, name


def test_the_command_line_runs_as_the_module_flows():
    finished = subprocess.run([sys.executable, "-m", "flows", "--help"], capture_output=True, text=True, check=True)
    for command in pinned_surface("a9ef29a")["commands"]:
        assert command in finished.stdout


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return surface.page_client(unpack_project("a9ef29a", "routes", tmp_path_factory.mktemp("page")))


@pytest.mark.parametrize("route", pinned_surface("a9ef29a")["page"], ids=lambda route: route["path"])
def test_a_route_answers_with_its_keys_and_heeds_each_parameter(route, page):
    response = page.get(route["path"], params=route["parameters"])
    assert response.status_code == 200
    assert set(route["keys"]) <= set(response.json())

    for left_out in route["parameters"]:
        others = {name: value for name, value in route["parameters"].items() if name != left_out}
        assert page.get(route["path"], params=others).json() != response.json(), left_out


@pytest.mark.parametrize("path", ["/", "/plotly.js"])
def test_the_page_and_its_chart_library_are_served(path, page):
    assert page.get(path).status_code == 200
