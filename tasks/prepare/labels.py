"""The group labels of every series, aggregates included."""

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.structure import path_ends

NO_LABEL = -1  # pandas' code for a missing label


def group_labels(config: Config, structure: Structure, keys: pd.DataFrame, key_rows: Ints) -> pd.DataFrame:
    """Returns a row of labels for each series. An aggregate has those that all its parts share, and None for the rest.

    `keys` are the keys of the history's series, and `key_rows` has the structure's row for each of them.
    """
    A = structure.A
    columns = {}
    for name, labels in _bottom_labels(config, structure, keys, key_rows).items():
        bottom_codes, distinct = pd.factorize(labels)
        lowest = np.minimum.reduceat(bottom_codes[A.indices], A.indptr[:-1])
        highest = np.maximum.reduceat(bottom_codes[A.indices], A.indptr[:-1])
        aggregate_codes = np.where(lowest == highest, lowest, NO_LABEL)
        labels_by_code = np.array([*distinct, None], dtype=object)  # NO_LABEL picks the last
        columns[name] = labels_by_code[np.append(aggregate_codes, bottom_codes)]
    return pd.DataFrame(columns, index=range(len(structure)))


def _bottom_labels(config: Config, structure: Structure, keys: pd.DataFrame, key_rows: Ints) -> pd.DataFrame:
    """Returns the history's key columns if the config names such, or else each path's origin and destination.

    The series of a summing matrix have no labels.
    """
    if config.network.keys:
        labels = keys.set_axis(key_rows - structure.n_aggregates)
        return labels[~labels.index.duplicated()].reindex(range(structure.n_bottom))
    if isinstance(structure, Network):
        origins, destinations = path_ends(structure)
        nodes = np.array(structure.nodes, dtype=object)
        return pd.DataFrame({"origin": nodes[origins], "destination": nodes[destinations]})
    return pd.DataFrame(index=range(structure.n_bottom))
