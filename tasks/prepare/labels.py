"""The group labels of every series, aggregates included."""

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.network import Network, path_arrays
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config


def bottom_labels(config: Config, structure: Structure, keys: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """The history's own columns if its rows name their series, and else a path's origin and destination.

    `rows` says which series each row of `keys` belongs to.
    """
    if config.network.keys:
        own = keys.set_axis(rows - structure.n_aggregates)
        return own[~own.index.duplicated()].reindex(range(structure.n_bottom))
    if not isinstance(structure, Network):
        return pd.DataFrame(index=range(structure.n_bottom))
    _, stops, starts = path_arrays(structure)
    nodes = np.array(structure.nodes, dtype=object)
    return pd.DataFrame({"origin": nodes[stops[starts[:-1]]], "destination": nodes[stops[starts[1:] - 1]]})


def group_labels(structure: Structure, bottom: pd.DataFrame) -> pd.DataFrame:
    """An aggregate has the labels that all its parts share, and None for the others."""
    A, columns = structure.A, {}
    for name, labels in bottom.items():
        codes, distinct = pd.factorize(labels)
        low, high = (pick.reduceat(codes[A.indices], A.indptr[:-1]) for pick in (np.minimum, np.maximum))
        columns[name] = np.array([*distinct, None], dtype=object)[np.append(np.where(low == high, low, -1), codes)]
    return pd.DataFrame(columns, index=range(len(structure)))
