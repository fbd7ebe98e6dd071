"""Labels that differ only in case, spaces, leading zeros or a final `.0`, and so are probably one."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Each is a pattern and what replaces it. The first undoes how bytes are printed.
SLIPS = [
    (r"^b'(.*)'$", r"\1"),
    (r"[\s\pZ\p{Cf}]+|^'|\.$", ""),
    (r"(\d)[.,]0+$", r"\1"),
    (r"(^|[^\d.,])0+(\d)", r"\1\2"),
]


def cores(labels: Iterable[str]) -> np.ndarray:
    texts = pc.utf8_lower(pc.utf8_normalize(pa.array(list(labels), pa.large_string()), "NFKC"))
    for pattern, replacement in SLIPS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts.to_numpy(zero_copy_only=False)


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """Groups of two or more, each in the order given."""
    distinct = pd.Series(pd.unique(np.array(list(labels), dtype=object)))
    core = pd.Series(cores(distinct))
    return [list(group) for _, group in distinct[core.duplicated(keep=False)].groupby(core)]


def respelled(labels: Sequence[str], ids: Sequence[str]) -> dict[str, str]:
    """Labels that are no id, but are exactly one in another spelling which the labels lack."""
    known, given = set(ids), set(labels)
    if given <= known:
        return {}
    odd = [label for label in labels if label not in known]
    theirs, ours = pd.Series(list(known), cores(known)), pd.Series(odd, cores(odd))
    theirs, ours = (one[~one.index.duplicated(keep=False)] for one in (theirs, ours))
    return {label: theirs[core] for core, label in ours.items() if core in theirs and theirs[core] not in given}
