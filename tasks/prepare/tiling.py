"""The step `tile`: copies a block of a long history in the order of the series, so that some can be read alone."""

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.prepare.structure import structure_at
from flowrec.tasks.run.code import code_digest
from flowrec.tasks.run.context import Inputs
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.tiles import has_tile, write_tile


def tile_key(config: Config, given: Structure | None) -> str:
    """Returns a short digest of the code that writes tiles, and of what decides the order of their series."""
    given_ids = "\n".join(given.ids) if given else None
    return digest(code_digest(__name__), config.network.groups, given_ids)[:8]


def missing_tiles(inputs: Inputs) -> dict[str, str]:
    """Maps the folder of each tile that the cache lacks to its block."""
    return {folder: block for folder, block in inputs.tiles.items() if not has_tile(inputs.store, folder)}


def tile(inputs: Inputs, block: str, folder: str) -> None:
    """Writes one block's tile, with its series in the order in which `prepare` will read them."""
    index = inputs.history().streams["rows"].index
    structure, structure_rows = structure_at(inputs.config, inputs.given_structure(), index.keys, Timeline())

    def reading_order(keys: pd.DataFrame) -> Ints:
        if list(keys) == [ID]:
            return structure.find(keys[ID])
        if list(keys) == list(index.keys):
            return structure_rows[index.find(keys)]
        return np.arange(len(keys))  # A regressor may be given by fewer columns, and its order does not matter.

    write_tile(inputs.store, inputs.calendar, block, folder, reading_order)
