"""The archives that `pin.py` made, each named after its release's commit, and the projects in them."""

import json
from pathlib import Path
from zipfile import ZipFile

import yaml

from tests.projects import Project

FOLDER = Path(__file__).parent
RELEASES = sorted(path.stem for path in FOLDER.glob("*.zip"))


def pinned_surface(release: str) -> dict:
    with ZipFile(FOLDER / f"{release}.zip") as archive:
        return json.loads(archive.read("surface.json"))


def unpack_project(release: str, name: str, destination: Path) -> Project:
    """Unpacks one project below `destination`, and opens it as it is."""
    with ZipFile(FOLDER / f"{release}.zip") as archive:
        archive.extractall(destination, [member for member in archive.namelist() if member.startswith(f"{name}/")])
    return opened(destination / name)


def opened(folder: Path) -> Project:
    """Opens the project in a folder as it is."""
    project = Project.__new__(Project)  # the constructor would write a new config and history
    project.folder = folder
    project.path = project.folder / "flowrec.yaml"
    project.settings = yaml.safe_load(project.path.read_text())
    return project
