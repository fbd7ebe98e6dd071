"""Rules that propose a series as the total of some others, because it roughly is their sum in a few periods.

The rules are generators, and `total_detection` judges each proposal as it comes. A total that it finds is taken out of
the `Search` at once, so that the rules which follow no longer count it as a part.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from flowrec.arrays import Floats, Ints, Mask

# A series roughly is a sum if they agree in this share of the periods.
AGREEING_SHARE = 0.7
# They agree within a share of the series' value. For one that is not named like a total, the difference must also be
# no more than a few units, as from rounding, and the error of floating-point sums.
NAMED_TOLERANCE = 0.15
UNNAMED_TOLERANCE = 0.05
UNNAMED_MAX_DIFFERENCE = 3
FLOAT_TOLERANCE = 1e-6
SCREENING_TOLERANCE = 0.5  # of a series' volume; a first look compares only the sums over all probed periods

FEW_SERIES = 40  # among so few, any may be the parts of any other
MIN_FITTED_PERIODS = 4  # a series needs so many known values for its parts to be sought among those few


@dataclass
class Search:
    """Where totals are sought. The masks are `(series,)`, and shrink as totals are found."""

    may_be_total: Mask
    may_be_part: Mask
    file_order: Ints  # (series,): the series as they stand in the files
    structure_sums: sparse.csr_matrix | None = None  # (aggregates, series): what a given structure adds up

    def exclude(self, totals: int | Mask) -> None:
        """Takes out series that are known to be totals."""
        self.may_be_total[totals] = False
        self.may_be_part[totals] = False


class Proposal(NamedTuple):
    """A series that may be the sum of these others."""

    total: int
    parts: Ints
    is_best_of_many: bool  # the parts were picked from many sums, of which one may fit by chance


@dataclass(frozen=True)
class Probe:
    """All series in a few periods."""

    values: Floats  # (series, periods), with 0 where no value is known
    is_known: Mask  # (series, periods)
    search: Search
    is_named: Mask  # (series,): named like a total; more become so as totals are proven

    @cached_property
    def sums(self) -> Floats:
        """Gives each series' sum over the periods."""
        return np.asarray(self.values.sum(axis=1))

    @cached_property
    def fingerprints(self) -> Floats:
        """Gives each series one number, a randomly weighted sum. A total's is the sum of those of its parts."""
        weights = np.random.default_rng(0).uniform(1, 2, self.values.shape[1])
        return np.asarray(self.values @ weights)

    @cached_property
    def _volumes(self) -> Floats:
        return np.asarray(np.abs(self.values).sum(axis=1))

    @cached_property
    def _has_gaps(self) -> Mask:
        return np.asarray(~self.is_known.all(axis=1))

    def may_agree(self, series: Ints, sums: Floats) -> Mask:
        """Screens series by their sums over all the periods. Both arguments and the result are `(candidates,)`.

        A series with gaps cannot be compared so, and passes if it has any flow.
        """
        volumes = self._volumes[series]
        is_near = np.abs(self.sums[series] - sums) <= SCREENING_TOLERANCE * volumes
        return np.asarray((volumes > 0) & (is_near | self._has_gaps[series]))

    def agree(self, series: Ints, part_sums: Floats) -> Mask:
        """Tells which series may be totals and roughly equal their row of `part_sums`, `(candidates, periods)`."""
        agrees = self.search.may_be_total[series] & self.may_agree(series, part_sums.sum(axis=1))
        screened = np.flatnonzero(agrees)
        series = series[screened]
        part_sums = part_sums[screened]
        values = self.values[series]

        sizes = np.abs(values)
        unnamed_tolerances = np.minimum(UNNAMED_TOLERANCE * sizes, UNNAMED_MAX_DIFFERENCE + FLOAT_TOLERANCE * sizes)
        tolerances = np.where(self.is_named[series, None], NAMED_TOLERANCE * sizes, unnamed_tolerances)
        is_compared = self.is_known[series] & ((values != 0) | (part_sums != 0))
        is_near = is_compared & (np.abs(values - part_sums) <= tolerances)
        agrees[screened] = is_near.sum(axis=1) >= AGREEING_SHARE * is_compared.sum(axis=1)
        return agrees


def propose_totals(probes: list[Probe], groupings: list[Ints]) -> Iterator[Proposal]:
    """Applies every rule to every probe, with the likeliest rule first. A grouping has each series' group."""
    for probe in probes:
        search = probe.search
        for groups in groupings:
            yield from _rest_of_its_group(probe, groups)
        known_sums = [_members(groups, search.may_be_part) for groups in groupings]
        if search.structure_sums is not None:
            known_sums.append(search.structure_sums)
        for members in known_sums:
            yield from _sum_of_another_group(probe, members)
        yield from _run_just_before(probe, search.file_order)
        yield from _run_just_before(probe, search.file_order[::-1])
        yield from _any_of_a_few(probe)


def _members(groups: Ints, may_be_part: Mask) -> sparse.csr_matrix:
    """Returns a matrix `(groups, series)` that has 1 for each of a group's possible parts."""
    parts = np.flatnonzero(may_be_part)
    return sparse.csr_matrix((np.ones(len(parts)), (groups[parts], parts)), shape=(groups.max() + 1, len(groups)))


def _rest_of_its_group(probe: Probe, groups: Ints) -> Iterator[Proposal]:
    """Proposes `North, Total` as the sum of the other series of `North`."""
    may_be_part = probe.search.may_be_part
    members = _members(groups, may_be_part)
    candidates = np.flatnonzero(probe.search.may_be_total)

    # The rest of a group is the group's sum, less the candidate if that is among the members.
    rest_sums = (members @ probe.sums)[groups[candidates]] - (probe.sums * may_be_part)[candidates]
    candidates = candidates[probe.may_agree(candidates, rest_sums)]
    rests = (members @ probe.values)[groups[candidates]] - probe.values[candidates] * may_be_part[candidates, None]

    # In a group of two equal series, only a name can tell which is the total.
    has_several_others = members.getnnz(axis=1)[groups[candidates]] > 2
    for total in candidates[probe.agree(candidates, rests) & (has_several_others | probe.is_named[candidates])]:
        parts = np.setdiff1d(members[groups[total]].indices, total)
        yield Proposal(total, parts, is_best_of_many=False)


def _sum_of_another_group(probe: Probe, members: sparse.csr_matrix) -> Iterator[Proposal]:
    """Proposes `North total`, which forms a group of its own, as the sum of `North`. `members` is `(groups, series)`.

    A group of one series is tried only for a candidate that is named like a total, and only if that series is not.
    """
    candidates = np.flatnonzero(probe.search.may_be_total)
    named_candidates = candidates[probe.is_named[candidates]]
    member_counts = members.getnnz(axis=1)
    is_lone_and_unnamed = (member_counts == 1) & (members @ probe.is_named.astype(float) == 0)
    yield from _nearest_group(probe, candidates, members[member_counts > 1])
    yield from _nearest_group(probe, named_candidates, members[is_lone_and_unnamed])


def _nearest_group(probe: Probe, candidates: Ints, members: sparse.csr_matrix) -> Iterator[Proposal]:
    """Compares each candidate with the one group whose fingerprint is nearest to its own."""
    if not len(candidates) or not members.shape[0]:
        return
    groups = _nearest(members @ probe.fingerprints, probe.fingerprints[candidates])
    passes = probe.may_agree(candidates, (members @ probe.sums)[groups])
    candidates = candidates[passes]
    groups = groups[passes]
    agrees = probe.agree(candidates, (members @ probe.values)[groups])
    for total, group in zip(candidates[agrees], groups[agrees], strict=True):
        parts = members[group].indices
        if total not in parts:
            yield Proposal(total, parts, is_best_of_many=True)


def _run_just_before(probe: Probe, order: Ints) -> Iterator[Proposal]:
    """Proposes a subtotal in a flat list as the sum of two or more series that stand just before it in this order."""
    may_be_part = probe.search.may_be_part
    series = order[(may_be_part | probe.search.may_be_total)[order]]
    fingerprints = probe.fingerprints[series]

    # The parts in series[start:end] have the sum running[end] - running[start]. The run of the series at `end` starts
    # where that difference is nearest to its own fingerprint.
    running_fingerprints = np.append(0, (fingerprints * may_be_part[series]).cumsum())
    starts = _nearest(running_fingerprints, running_fingerprints[:-1] - fingerprints)
    ends = np.arange(len(series))
    running_values = np.zeros((len(series) + 1, probe.values.shape[1]))
    np.cumsum(probe.values[series] * may_be_part[series, None], axis=0, out=running_values[1:])
    agrees = probe.agree(series, running_values[ends] - running_values[starts])
    for end in np.flatnonzero(agrees & (ends - starts >= 2)):
        run = series[starts[end] : end]
        yield Proposal(series[end], run[may_be_part[run]], is_best_of_many=True)


def _any_of_a_few(probe: Probe) -> Iterator[Proposal]:
    """Regresses each candidate on all other series, and proposes those whose coefficients round to 1 as its parts."""
    search = probe.search
    if search.may_be_part.sum() > FEW_SERIES or search.may_be_total.sum() > FEW_SERIES:
        return
    for total in np.flatnonzero(search.may_be_total):
        others = np.setdiff1d(np.flatnonzero(search.may_be_part), total)
        is_known = probe.is_known[total]
        scale = np.abs(probe.values[total]).max()
        if len(others) < 2 or is_known.sum() < MIN_FITTED_PERIODS or scale == 0:
            continue
        try:
            coefficients, _ = optimize.nnls(
                probe.values[others][:, is_known].T / scale, probe.values[total, is_known] / scale
            )
        except RuntimeError:  # it did not converge
            continue
        parts = others[coefficients.round() == 1]
        if len(parts) > 1 and probe.agree(np.array([total]), probe.values[parts].sum(axis=0, keepdims=True))[0]:
            yield Proposal(int(total), parts, is_best_of_many=True)


def _nearest(values: Floats, targets: Floats) -> Ints:
    """Returns, for each target, the place of the value that is nearest to it."""
    order = np.argsort(values, kind="stable")
    places = np.searchsorted(values[order], targets)
    below_and_above = order[np.clip([places - 1, places], 0, len(values) - 1)]  # (2, targets)
    nearer_side = np.abs(values[below_and_above] - targets).argmin(axis=0)
    return np.asarray(below_and_above[nearer_side, np.arange(len(targets))])
