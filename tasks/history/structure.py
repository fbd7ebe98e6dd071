"""The structure that a history implies."""

import numpy as np

from flowrec.arrays import Ints
from flowrec.errors import InputError, some
from flowrec.hierarchy import group
from flowrec.network import Network, name_routes, with_paths
from flowrec.readers.events import Record
from flowrec.readers.history import ID, Cells
from flowrec.structure import Structure
from tasks.config.schema import Config


def structure_at(config: Config, given: Structure | None, cells: Cells, events: list[Record]) -> tuple[Structure, Ints]:
    """The structure that this history implies, and the row of each of its series (-1 if it has none)."""
    if config.network.groups:
        tree, membership = group(cells.keys, config.network.groups)
        return tree, tree.n_aggregates + membership
    if config.network.columns:
        routes = [tuple(route) for route in cells.keys.to_numpy().tolist()]
        for column, names in cells.keys.items():
            if clashes := [name for name in names.unique() if ">" in name]:
                raise InputError(
                    f"{some(clashes)} in column {column!r} has a '>', which would make ids collide; rename it"
                )
        network = Network.from_paths(name_routes(routes))
        return network, network.n_aggregates + np.arange(len(routes))
    assert given is not None
    rows = given.find(cells.keys[ID])
    # A path that an event created joins the structure once it has history.
    created = {name: tuple(route) for event in events for name, route in event.get("created", {}).items()}
    names = (name.removeprefix("path:") for name in cells.keys[ID][rows < 0])
    if isinstance(given, Network) and (added := {name: created[name] for name in names if name in created}):
        given = with_paths(given, added)
        rows = given.find(cells.keys[ID])
    return given, rows
