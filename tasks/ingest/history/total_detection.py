"""Series that are totals of others. Small rules propose sums on a few periods, and the whole history judges them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.words import says_total

PROBED = 16  # periods
FEW = 40  # series, among which any may be the parts of any other
Proposals = Iterator[tuple[int, Ints]]  # a series and its parts


@dataclass
class Totals:
    """Each lists series, by their place among the keys."""

    proven: list[int] = field(default_factory=list)  # by their numbers alone
    named: list[int] = field(default_factory=list)  # by their label, and numbers that agree
    doubtful: list[int] = field(default_factory=list)
    lockstep: list[int] = field(default_factory=list)  # sums of series that all move alike, which proves nothing


@dataclass(frozen=True)
class Probe:
    values: Floats  # series × a few periods, with 0 where nothing is known
    told: Mask
    free: Mask  # the series that may be parts
    wanted: Mask  # the series that may be totals
    named: Mask

    def agree(self, rows: Ints, sums: Floats) -> Mask:
        """Roughly, in most of the periods that a series has."""
        found = self.wanted[rows] & self.near(rows, sums.sum(axis=1))
        rows, sums = rows[found], sums[found]
        own = self.values[rows]
        size, told = np.abs(own), self.told[rows] & ((own != 0) | (sums != 0))
        near = np.abs(own - sums) <= np.where(
            self.named[rows, None], 0.15 * size, np.minimum(0.05 * size, 3 + 1e-6 * size)
        )
        found[found] = own.any(axis=1) & ((near & told).sum(axis=1) >= 0.7 * told.sum(axis=1))
        return found

    def near(self, rows: Ints, sums: Floats) -> Mask:
        """A quick look at the sums over all these periods, for the series that have them all."""
        own, size, whole = self.summary
        return np.asarray((size[rows] > 0) & (~whole[rows] | (np.abs(own[rows] - sums) <= 0.5 * size[rows])))

    @cached_property
    def summary(self) -> tuple[Floats, Floats, Mask]:
        return self.values.sum(axis=1), np.abs(self.values).sum(axis=1), np.asarray(self.told.all(axis=1))

    @cached_property
    def marks(self) -> Floats:
        """One number for each series, which adds up as they do."""
        return np.asarray(self.values @ np.random.default_rng(0).uniform(1, 2, self.values.shape[1]))


def find_totals(cells: Cells, order: Ints, wanted: Mask, free: Mask, sums: sparse.csr_matrix | None = None) -> Totals:
    """`order` lists the series as they stood in the files, and `sums` has the rows that a structure adds up."""
    found, keys = Totals(), cells.keys
    columns = [pd.factorize(labels) for _, labels in keys.items()]
    named = np.any([_saying_total(labels)[codes] for codes, labels in columns], axis=0)
    groupings = list(_groupings([codes for codes, _ in columns]))
    wanted, free, windows, judge = wanted.copy(), free.copy(), _windows(cells), _Judge(cells)
    while len(keys) > 1:
        before, verdicts = len(found.proven) + len(found.named), dict[int, str]()
        for values, told in windows:
            probe = Probe(values, told, free, wanted, named)
            for row, parts, sought in _proposals(probe, groupings, order, sums):
                if not wanted[row] or not free[parts].all():
                    continue
                verdict = judge(row, parts, bool(named[row]), bool(named[parts].any()), sought)
                if verdict in ("proven", "named"):
                    getattr(found, verdict).append(row)
                    wanted[row] = free[row] = False
                    for codes, _ in columns if verdict == "proven" else ():  # its label marks other totals too
                        named |= (codes == codes[row]) & (codes[row] not in codes[parts] and len(set(codes[parts])) > 1)
                elif verdict and verdicts.get(row) != "doubtful":
                    verdicts[row] = verdict
        if len(found.proven) + len(found.named) == before:
            for row, verdict in verdicts.items():
                getattr(found, verdict).append(row)
            break
    return found


def _saying_total(labels: pd.Index) -> Mask:
    return np.array([not label or says_total(label) for label in labels.tolist()])


def _groupings(columns: list[Ints]) -> Iterator[Ints]:
    """Each series' group, for ever fewer of the columns, down to none."""
    count = len(columns)
    for size in range(count - 1, -1, -1):
        every = combinations(range(count), size)
        for kept in every if count <= 4 or size in (1, count - 1) else [tuple(range(size))]:
            codes = np.zeros(len(columns[0]), dtype=np.int64)
            for k in kept:
                codes = pd.factorize(codes * (columns[k].max() + 1) + columns[k])[0]
            yield codes


def _windows(cells: Cells) -> list[tuple[Floats, Mask]]:
    """The last and the first periods with any flow."""
    found, starts = [], np.flatnonzero(np.append(True, cells.period[1:] != cells.period[:-1]))
    ends = np.append(starts[1:], len(cells))
    flowing = np.flatnonzero(np.logical_or.reduceat((cells.value > 0) | (cells.value < 0), starts))
    for chosen in [flowing[-PROBED:], flowing[:PROBED]][: 1 + (len(flowing) > PROBED)] if len(flowing) else []:
        values = np.full((len(cells.keys), len(chosen)), np.nan)
        for column, own in enumerate(slice(starts[k], ends[k]) for k in chosen):
            values[cells.series[own], column] = cells.value[own]
        found.append((np.nan_to_num(values), ~np.isnan(values)))
    return found


def _proposals(
    probe: Probe, groupings: list[Ints], order: Ints, sums: sparse.csr_matrix | None
) -> Iterator[tuple[int, Ints, bool]]:
    """Also says whether the parts were sought among many sums, one of which may fit by chance."""
    for groups in groupings:
        yield from ((*one, False) for one in _rest_of_its_group(probe, groups))
    others = [*(_members(groups, probe.free) for groups in groupings), *([] if sums is None else [sums])]
    for found in (*(_another_sum(probe, one) for one in others), _neighbours(probe, order), _any_of_a_few(probe)):
        yield from ((*one, True) for one in found)


def _members(groups: Ints, free: Mask) -> sparse.csr_matrix:
    rows = np.flatnonzero(free)
    return sparse.csr_matrix((np.ones(len(rows)), (groups[rows], rows)), (groups.max() + 1, len(groups)))


def _rest_of_its_group(probe: Probe, groups: Ints) -> Proposals:
    """`North, Total` beside `North, Kettles` and `North, Lamps`."""
    members, rows = _members(groups, probe.free), np.flatnonzero(probe.wanted)
    totals = probe.summary[0]
    rows = rows[probe.near(rows, (members @ totals)[groups[rows]] - (totals * probe.free)[rows])]
    rest = (members @ probe.values)[groups[rows]] - probe.values[rows] * probe.free[rows, None]
    for row in rows[probe.agree(rows, rest) & (probe.named[rows] | (np.diff(members.indptr)[groups[rows]] > 2))]:
        yield row, np.setdiff1d(members[groups[row]].indices, row)


def _nearest(marks: Floats, wanted: Floats) -> Ints:
    order = np.argsort(marks, kind="stable")
    places = np.searchsorted(marks[order], wanted)
    both = order[np.clip([places - 1, places], 0, len(marks) - 1)]
    return np.asarray(both[np.abs(marks[both] - wanted).argmin(axis=0), np.arange(len(wanted))])


def _another_sum(probe: Probe, members: sparse.csr_matrix) -> Proposals:
    """`North total` in a group of its own."""
    rows, marks = np.flatnonzero(probe.wanted), probe.marks
    singles = members[(np.diff(members.indptr) == 1) & (members @ probe.named.astype(float) == 0)]
    for sums, own in ((members[np.diff(members.indptr) > 1], rows), (singles, rows[probe.named[rows]])):
        if not sums.shape[0] or not len(own):
            continue
        best = _nearest(sums @ marks, marks[own])
        near = probe.near(own, (sums @ probe.summary[0])[best])
        own, best = own[near], best[near]
        fits = probe.agree(own, (sums @ probe.values)[best])
        for row, group in zip(own[fits], best[fits], strict=True):
            if row not in (parts := sums[group].indices):
                yield row, parts


def _neighbours(probe: Probe, order: Ints) -> Proposals:
    """The rows just above it in the file, or just below."""
    for rows in (order, order[::-1]):
        rows = rows[(probe.free | probe.wanted)[rows]]
        parts = probe.values[rows] * probe.free[rows, None]
        sums, marks = np.vstack([0 * probe.values[:1], parts.cumsum(axis=0)]), probe.marks[rows]
        running = np.append(0, (marks * probe.free[rows]).cumsum())
        starts, ends = _nearest(running, running[:-1] - marks), np.arange(len(rows))
        for end in np.flatnonzero(probe.agree(rows, sums[ends] - sums[starts]) & (starts < ends - 1)):
            run = rows[starts[end] : end]
            yield rows[end], run[probe.free[run]]


def _any_of_a_few(probe: Probe) -> Proposals:
    for row in np.flatnonzero(probe.wanted) if probe.free.sum() <= FEW >= probe.wanted.sum() else ():
        others, told = np.setdiff1d(np.flatnonzero(probe.free), row), probe.told[row]
        if len(others) > 1 and told.sum() > 3 and (size := np.abs(probe.values[row]).max()):
            try:
                shares = optimize.nnls(probe.values[others][:, told].T / size, probe.values[row, told] / size)[0]
            except RuntimeError:  # it did not settle
                continue
            parts = others[shares.round() == 1]
            if len(parts) > 1 and probe.agree(np.array([row]), probe.values[parts].sum(axis=0, keepdims=True))[0]:
                yield int(row), parts


class _Judge:
    def __init__(self, cells: Cells) -> None:
        self.cells, self.seen = cells, dict[tuple[int, bytes, bool], str]()

    @cached_property
    def table(self) -> sparse.csr_matrix:
        """Series × period, of the values that are known."""
        cells, gaps = self.cells, np.isnan(self.cells.value)
        starts = np.flatnonzero(np.concatenate([[True], cells.period[1:] != cells.period[:-1], [True]]))
        if gaps.any():
            starts -= np.append(0, np.add.reduceat(gaps, starts[:-1], dtype=int).cumsum())
        value, series = (one[~gaps] if gaps.any() else one for one in (cells.value, cells.series))
        return sparse.csc_matrix((value, series, starts), (len(cells.keys), len(starts) - 1)).tocsr()

    def __call__(self, row: int, parts: Ints, named: bool, among_named: bool, sought: bool) -> str:
        """The name of a list in `Totals`, or nothing."""
        if (key := (row, parts.tobytes(), named)) not in self.seen:
            twins = len(parts) == 1 and (among_named or not named)
            self.seen[key] = "" if twins else self._verdict(row, parts, named, sought)
        return self.seen[key]

    def _verdict(self, row: int, parts: Ints, named: bool, sought: bool) -> str:
        own = self.table[row]
        block = self.table[parts][:, own.indices]
        total, unit, moves = (
            np.asarray(block.sum(axis=0)).ravel(),
            _unit(own.data),
            np.diff(own.data, prepend=own.data[0]),
        )
        flowing, several = (own.data != 0) | (total != 0), np.count_nonzero(abs(block).sum(axis=1)) > 1
        size, miss, moves = (np.abs(one[flowing]) for one in (own.data, own.data - total, moves))
        slack = unit * np.sqrt(len(parts))
        exact = miss <= 1e-6 * size
        rounded = exact | ((miss <= slack) & (size.mean() > 10 * slack))
        # How unlikely, in bits, it is that so many values agree by chance.
        grain = max(unit, _pack(own.data))
        chances = 1 + moves[exact] / grain, (moves[rounded] * unit / (3 * slack * grain)).clip(1)
        bits = max(np.log2(one).sum() for one in chances)
        clear = bits >= 10 + 2 * np.log2(len(self.cells.keys))
        if clear and rounded.all() and _vary_apart(block, grain):
            return "proven"
        if not named:
            if not clear or rounded.mean() < 0.7:
                return ""
            return "doubtful" if _vary_apart(block, grain) else "lockstep" * bool(exact.all())
        if rounded.all():
            worded = exact.all() and any(map(says_total, self.cells.keys.iloc[row]))
            needed = 4 if several and (worded or not sought) else 16
            return "named" * bool(np.log2(1 + size / unit).sum() >= needed)
        if sought or not several:
            return "doubtful" * bool(len(size) > 3 and miss.mean() < 0.3 * moves.mean())
        return "doubtful" * bool((miss <= 0.15 * size).mean() >= 0.7 and size.sum() >= 30 * unit)


def _unit(values: Floats) -> float:
    """What they were rounded to."""
    fitting = (unit for unit in (1, 0.1, 0.01, 0.001) if np.allclose(values / unit, (values / unit).round(), 0, 1e-6))
    return next(fitting, 1e-6 * float(np.abs(values).max()))


def _pack(values: Floats) -> float:
    """What they are all multiples of, as revenue is of a price; 0 if they are too few to tell."""
    gaps = np.diff(np.unique(np.append(values, 0)))
    if len(values) < PROBED or not len(gaps := gaps[gaps > 1e-6 * np.abs(values).max()]):
        return 0.0
    return float(gaps.min()) * np.allclose(values / gaps.min(), (values / gaps.min()).round(), 0, 1e-3)


def _vary_apart(block: sparse.csr_matrix, unit: float) -> bool:
    """Whether the parts do more than follow one common course."""
    largest = np.argsort(-np.asarray(abs(block).sum(axis=1)).ravel())[:200]
    parts = block[largest].toarray()
    parts -= parts.mean(axis=1, keepdims=True)
    sizes = np.linalg.svd(parts, compute_uv=False)
    return len(sizes) > 1 and bool(sizes[1] > 0.45 * unit * np.sqrt(max(parts.shape)))
