"""Deals with a label that comes in several spellings, such as `South` and `SOUTH`, or `007` and `7`.

If one spelling takes over from the other, they become one series. If they run side by side, they stay two. Both cases
draw a warning, unless `history.spellings` says `merge` or `keep`.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec.network import Network
from flowrec.tasks.ingest.formats.cells import Cells, cell_order, sorted_keys, summed
from flowrec.tasks.ingest.formats.spellings import look_alikes
from flowrec.tasks.ingest.reading import Reading

# Two layers show different series if they share so many periods, and differ by this share in most of them.
MIN_SHARED_PERIODS = 3
DIFFERENCE_SHARE = 0.1

MAX_LISTED_LABELS = 5
MAX_LISTED_SPELLINGS = 3  # of each label
REMEDY = "set `history.spellings` to `merge` or `keep`"


class _Use(NamedTuple):
    """The flow that one layer has under one spelling."""

    layer: int
    spelling: str
    flow: pd.Series  # by period, for the periods that have any


def choose_spellings(reading: Reading, layers: list[Cells]) -> None:
    """Decides which spellings in the key columns become one, and notes that in `reading.respellings`.

    The layers are the stored history and the files, from the oldest on.
    """
    mode = reading.config.history.spellings
    if mode == "keep":
        return
    merged = []
    kept_apart = []
    for column in reading.config.network.keys:
        labels = np.concatenate([layer.keys[column].unique() for layer in layers])
        for spellings in look_alikes(labels):
            uses = _find_uses(layers, column, spellings)
            ranked = _by_preference(spellings, uses)
            if mode is None and any(_run_side_by_side(first, second) for first, second in combinations(uses, 2)):
                kept_apart.append(ranked)
            else:
                merged.append(ranked)
                preferred, *others = ranked
                reading.respellings.setdefault(column, {}).update(dict.fromkeys(others, preferred))

    if merged:
        message = f"{_quote_spellings(merged)} are read as one, under the first spelling"
        if mode == "merge":
            reading.notes.append(message)
        else:
            reading.warnings.append(f"{message}; {REMEDY}")
    if kept_apart:
        reading.warnings.append(f"{_quote_spellings(kept_apart)} look alike, but are kept apart; {REMEDY}")


def _find_uses(layers: list[Cells], column: str, spellings: list[str]) -> list[_Use]:
    """Lists, layer by layer, the spellings that have any flow there."""
    uses = []
    for layer, cells in enumerate(layers):
        for spelling in spellings:
            has_spelling = (cells.keys[column] == spelling).to_numpy()
            if not has_spelling.any():
                continue
            counted = has_spelling[cells.series] & (np.abs(cells.value) > 0)
            if counted.any():
                flow = pd.Series(cells.value[counted]).groupby(cells.period[counted]).sum()
                uses.append(_Use(layer, spelling, flow))
    return uses


def _by_preference(spellings: list[str], uses: list[_Use]) -> list[str]:
    """Sorts the spellings by the oldest layer that uses them, then by most periods, and then by the earliest start.

    Bytes that were printed as `b'South'` come after all proper spellings, and spellings with no flow come last.
    """
    first_uses: dict[str, _Use] = {}
    for use in uses:
        first_uses.setdefault(use.spelling, use)
    used = [spelling for spelling in spellings if spelling in first_uses]
    unused = [spelling for spelling in spellings if spelling not in first_uses]

    def rank(spelling: str) -> tuple[int, ...]:
        use = first_uses[spelling]
        return spelling.startswith("b'"), use.layer, -len(use.flow), use.flow.index[0]

    return sorted(used, key=rank) + unused


def _run_side_by_side(first: _Use, second: _Use) -> bool:
    """Tells whether two spellings have flow at the same time.

    Across layers the numbers must differ too, because a file may repeat stored periods under a new spelling.
    """
    if first.spelling == second.spelling:
        return False
    first_periods = first.flow.index
    second_periods = second.flow.index
    if first.layer == second.layer:
        return bool(first_periods[0] <= second_periods[-1] and second_periods[0] <= first_periods[-1])
    shared = first_periods.intersection(second_periods)
    if len(shared) < MIN_SHARED_PERIODS:
        return False
    differs = np.abs(first.flow[shared] - second.flow[shared]) > DIFFERENCE_SHARE * np.abs(first.flow[shared])
    return bool(differs.mean() > 0.5)


def apply_respellings(reading: Reading, cells: Cells, add_up: bool = True) -> Cells:
    """Puts the chosen spellings into the keys.

    Values that come to share a series and period add up. Without `add_up`, as for a price, the last known one stands.
    """
    respellings = {column: reading.respellings[column] for column in cells.keys if column in reading.respellings}
    if not any(cells.keys[column].isin(chosen).any() for column, chosen in respellings.items()):
        return cells
    keys = cells.keys.copy()
    for column, chosen in respellings.items():
        keys[column] = [chosen.get(label, label) for label in keys[column]]
    keys, new_series = sorted_keys(keys)
    cells = replace(cells, keys=keys, series=new_series[cells.series])
    return summed(cells) if add_up else _last_known_values(cells)


def _last_known_values(cells: Cells) -> Cells:
    """Keeps one cell for each series and period: the last that is not empty, if there is one."""
    empty_first = np.argsort(~np.isnan(cells.value), kind="stable")
    order, is_first = cell_order(cells.series[empty_first], cells.period[empty_first], len(cells.keys))
    is_last = np.roll(is_first, -1)
    kept = empty_first[order[is_last]]
    return Cells(cells.keys, cells.series[kept], cells.period[kept], cells.value[kept])


def warn_of_similar_nodes(reading: Reading) -> None:
    """Warns of nodes such as `Hub 1` and `HUB1` in the network or edges file, unless a warning has named them."""
    if not isinstance(reading.structure, Network) or reading.config.history.spellings == "keep":
        return
    nodes = [str(node) for node in reading.structure.nodes]
    nodes += [node for edge in reading.costs for node in edge]
    similar = []
    for spellings in look_alikes(nodes):
        is_reported = any(repr(spellings[1]) in warning for warning in reading.warnings)
        if not is_reported:
            similar.append(spellings)
    if similar:
        reading.warnings.append(
            f"the nodes {_quote_spellings(similar)} look alike, but are kept apart; "
            "mend the spelling, or set `history.spellings: keep`"
        )


def _quote_spellings(labels: list[list[str]]) -> str:
    """Writes the spellings of the first few labels, as in `'South' and 'SOUTH', '007' and '7'`."""
    quoted = []
    for spellings in labels[:MAX_LISTED_LABELS]:
        quoted.append(" and ".join(repr(spelling) for spelling in spellings[:MAX_LISTED_SPELLINGS]))
    text = ", ".join(quoted)
    if len(labels) > MAX_LISTED_LABELS:
        text += f" ({len(labels):,} such labels)"
    return text
