"""Finds labels that differ only in case, spaces, leading zeros or a final `.0`, and so probably mean the same."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Patterns and their replacements, which are applied in this order. They are in the syntax of RE2, which Arrow uses.
NORMALISATIONS = [
    (r"^b'(.*)'$", r"\1"),  # bytes as Python prints them: "b'north'" is "north"
    (r"[\s\pZ\p{Cf}]+|^'|\.$", ""),  # spaces, invisible characters, a first apostrophe and a last dot
    (r"(\d)[.,]0+$", r"\1"),  # an id that was once a float: "7.0" is "7"
    (r"(^|[^\d.,])0+(\d)", r"\1\2"),  # leading zeros: "a007" is "a7", but "1.05" stays
]


def label_cores(labels: Iterable[str]) -> np.ndarray:
    """Returns each label in a normal form that all its spellings share: "Shop 007" and "shop7.0" give "shop7"."""
    texts = pa.array(list(labels), pa.large_string())
    texts = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
    for pattern, replacement in NORMALISATIONS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts.to_numpy(zero_copy_only=False)


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """Returns the groups of two or more distinct labels that share a normal form, each in the order given."""
    distinct = pd.Series(pd.unique(np.array(list(labels), dtype=object)))
    normal_forms = pd.Series(label_cores(distinct))
    alike = distinct[normal_forms.duplicated(keep=False)]
    return [list(group) for _, group in alike.groupby(normal_forms)]


def ids_by_other_spelling(labels: Sequence[str], ids: Sequence[str]) -> dict[str, str]:
    """Maps labels that are no id to the id of which they are another spelling.

    A label is mapped only if that is beyond doubt: no other unknown label and no other id has its normal form, and the
    id is not among the labels itself.
    """
    id_set = set(ids)
    label_set = set(labels)
    if label_set <= id_set:
        return {}
    id_by_form = _by_unique_normal_form(list(id_set))
    unknown_by_form = _by_unique_normal_form([label for label in labels if label not in id_set])
    return {
        label: id_by_form[form]
        for form, label in unknown_by_form.items()
        if form in id_by_form and id_by_form[form] not in label_set
    }


def _by_unique_normal_form(labels: list[str]) -> pd.Series:
    """Indexes the labels by their normal forms, and drops those that share one."""
    by_form = pd.Series(labels, index=label_cores(labels))
    return by_form[~by_form.index.duplicated(keep=False)]
