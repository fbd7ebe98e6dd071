"""One label in several spellings. They become one where the history hands over from one to the next."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from flowrec.network import Network
from flowrec.tasks.ingest.formats.cells import Cells, arrange, sorted_keys, summed
from flowrec.tasks.ingest.formats.spellings import look_alikes
from flowrec.tasks.ingest.reading import Reading


def settle_spellings(found: Reading, layers: list[Cells]) -> None:
    """The layers are the stored history and the files. The commonest spelling of the oldest of them stays."""
    mode, merged, apart = found.config.history.spellings, [], []
    for column in found.config.network.keys if mode != "keep" else ():
        for group in look_alikes(np.concatenate([layer.keys[column].unique() for layer in layers])):
            flows = [
                (k, label, own)
                for k, layer in enumerate(layers)
                for label in group
                if len(own := _flow(layer, column, label))
            ]
            starts = {label: (label.startswith("b'"), k, -len(own), own.index[0]) for k, label, own in flows[::-1]}
            group.sort(key=lambda label: starts.get(label, (True, len(layers), 0)))
            if mode is None and any(_side_by_side(*pair) for pair in combinations(flows, 2)):
                apart.append(group)
            else:
                merged.append(group)
                found.respelt.setdefault(column, {}).update(dict.fromkeys(group[1:], group[0]))
    if merged:
        text = f"{_listed(merged)} are read as one, under the first spelling"
        (found.notes if mode else found.warnings).append(
            f"{text}; set `history.spellings` to `merge` or `keep`" if not mode else text
        )
    if apart:
        found.warnings.append(
            f"{_listed(apart)} look alike, but are kept apart; set `history.spellings` to `merge` or `keep`"
        )


def _listed(groups: list[list[str]]) -> str:
    return ", ".join(" and ".join(map(repr, one[:3])) for one in groups[:5]) + f" ({len(groups):,} such labels)" * (
        len(groups) > 5
    )


def _flow(cells: Cells, column: str, label: str) -> pd.Series:
    """By period, where there is any."""
    if not (own := (cells.keys[column] == label).to_numpy()).any():
        return pd.Series()
    own = own[cells.series] & (np.abs(cells.value) > 0)
    return pd.Series(cells.value[own]).groupby(cells.period[own]).sum()


def _side_by_side(one: tuple[int, str, pd.Series], other: tuple[int, str, pd.Series]) -> bool:
    (layer, label, flow), (theirs, spelling, second) = one, other
    if label == spelling:
        return False
    if layer == theirs:
        return bool(flow.index[0] <= second.index[-1] and second.index[0] <= flow.index[-1])
    shared = flow.index.intersection(second.index)
    return len(shared) >= 3 and bool((np.abs(flow[shared] - second[shared]) > 0.1 * np.abs(flow[shared])).mean() > 0.5)


def respelt(found: Reading, cells: Cells, add: bool = True) -> Cells:
    """Two values that come to share a series and period are summed, or else the last that is known stands."""
    columns = {name: found.respelt[name] for name in cells.keys if name in found.respelt}
    if not any(cells.keys[name].isin(own).any() for name, own in columns.items()):
        return cells
    keys, codes = sorted_keys(
        cells.keys.assign(**{name: [own.get(one, one) for one in cells.keys[name]] for name, own in columns.items()})
    )
    cells = replace(cells, keys=keys, series=codes[cells.series])
    if add:
        return summed(cells)
    known = np.argsort(~np.isnan(cells.value), kind="stable")
    order, first = arrange(cells.series[known], cells.period[known], len(keys))
    last = known[order[np.roll(first, -1)]]
    return Cells(keys, cells.series[last], cells.period[last], cells.value[last])


def warn_of_nodes(found: Reading) -> None:
    if isinstance(found.structure, Network) and found.config.history.spellings != "keep":
        nodes = [*map(str, found.structure.nodes), *(node for edge in found.costs for node in edge)]
        groups = [one for one in look_alikes(nodes) if not any(repr(one[1]) in text for text in found.warnings)]
        if groups:
            remedy = "mend the spelling, or set `history.spellings: keep`"
            found.warnings.append(f"the nodes {_listed(groups)} look alike, but are kept apart; {remedy}")
