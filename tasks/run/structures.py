"""Structures in the cache. Most cutoffs of a run have the same one, so a process reads it once for all of them."""

import threading
from functools import lru_cache

import numpy as np
from cachetools import LRUCache

from flowrec.arrays import Ints
from flowrec.structure import Structure, id_index
from flowrec.tasks.run.cache import Cache, Key, make_key
from flowrec.tasks.store.arrays import structure_digest, structure_of_table, table_of_structure

_loaded: LRUCache[tuple[Cache, str], Structure] = LRUCache(2)
_loaded_lock = threading.Lock()

remembered_digest = lru_cache(maxsize=1)(structure_digest)


def cache_structure(cache: Cache, cutoff: int, structure: Structure) -> Key:
    """Stores a cutoff's structure, and returns its key. Equal structures have keys of the same name."""
    key = make_key("structure", cutoff, __name__, remembered_digest(structure))
    if not cache.has(key):
        cache.write_table(key, table_of_structure(structure))
    with _loaded_lock:
        _loaded[cache, key.name] = structure
    return key


def cached_structure(cache: Cache, key: Key) -> Structure:
    with _loaded_lock:
        if (cache, key.name) not in _loaded:
            _loaded[cache, key.name] = structure_of_table(cache.read_table(key))
        return _loaded[cache, key.name]


def rows_among(structure: Structure, other: Structure) -> Ints:
    """Returns the row in `structure` of each series of `other`, or -1 for one that it lacks."""
    if structure is other:
        return np.arange(len(other))
    return id_index(structure).get_indexer(id_index(other))
