"""Judges on the whole history whether a series is the total of the parts that were proposed for it.

Agreeing is not enough: among thousands of small counts, some series equals the sum of two others by chance. So the
evidence is counted in bits. A series that moves by about 7 units from one period to the next could have had any of
about 8 values, and so each period in which it equals the sum adds log2(8) = 3 bits.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.words import says_total
from flowrec.tasks.ingest.history.total_proposals import AGREEING_SHARE, FLOAT_TOLERANCE, NAMED_TOLERANCE, Proposal

# The numbers alone are clear evidence from these bits on. More series give chance more tries, and so need more.
CLEAR_BITS = 10
CLEAR_BITS_PER_DOUBLING = 2  # of the number of series
# A series that is named like a total needs fewer, and they are counted by the size of its values, not by their moves.
NAMED_BITS = 4
NAMED_BITS_IF_CHANCY = 16  # for one part alone, or for parts that were picked from many sums

ROUNDING_UNITS = (1, 0.1, 0.01, 0.001)
MIN_SIZE_IN_ROUNDING_ERRORS = 10  # a difference passes for rounding only if the mean value is over so many times it
ROUNDING_WIDTH = 3  # a value that agrees up to rounding has hit a range about so many rounding errors wide
MIN_VALUES_FOR_DIVISOR = 16  # fewer values may have a common divisor by chance

# A named series that is only near the sum is doubtful, if there is enough to compare.
MIN_DOUBTFUL_VOLUME = 30  # in rounding units
# Where chance could have brought it near, it must also follow the sum's moves: over so many periods, it may differ by
# less than this share of its own mean move.
MIN_DOUBTFUL_PERIODS = 4
MAX_DIFFERENCE_PER_MOVE = 0.3

MAX_COMPARED_PARTS = 200  # the largest; this bounds the cost of a singular value decomposition
ROUNDING_NOISE = 0.45  # in grains, for each square root of the matrix's longer side; variation below this is rounding


class Verdict(Enum):
    """What a series is. One that is none of these is a plain series."""

    PROVEN = auto()  # a total by its numbers alone
    NAMED = auto()  # a total by its label, with numbers that agree
    DOUBTFUL = auto()  # nearly a total
    LOCKSTEP = auto()  # the sum of series that all move alike, as 3x is of x and 2x, which proves nothing


def period_bounds(cells: Cells) -> Ints:
    """Returns where the cells of each period start, and then where the last end: `(periods with cells + 1,)`."""
    _, counts = cells.counts_by_period()
    return np.append(0, counts.cumsum())


class Judge:
    """Gives verdicts on the proposals for one history. It remembers them, since each round proposes most sums again."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._verdicts: dict[tuple[int, bytes, bool], Verdict | None] = {}

    def verdict(self, proposal: Proposal, is_named: Mask) -> Verdict | None:
        """Judges a proposal. `is_named`, `(series,)`, marks the series that are named like a total."""
        total_is_named = bool(is_named[proposal.total])
        key = (proposal.total, proposal.parts.tobytes(), total_is_named)
        if key not in self._verdicts:
            # Of two equal series, one is the other's total only if it alone is named so.
            are_twins = len(proposal.parts) == 1 and (is_named[proposal.parts[0]] or not total_is_named)
            self._verdicts[key] = None if are_twins else self._judge(proposal, total_is_named)
        return self._verdicts[key]

    @cached_property
    def _known_values(self) -> sparse.csr_matrix:
        """Gives the history as `(series, periods)`, in which zeros are stored and empty cells are not."""
        cells = self._cells
        bounds = period_bounds(cells)
        values = cells.value
        series = cells.series
        is_empty = np.isnan(values)
        if is_empty.any():
            empty_counts = np.add.reduceat(is_empty, bounds[:-1], dtype=int)
            bounds[1:] -= empty_counts.cumsum()
            values = values[~is_empty]
            series = series[~is_empty]
        return sparse.csc_matrix((values, series, bounds), shape=(len(cells.keys), len(bounds) - 1)).tocsr()

    def _judge(self, proposal: Proposal, is_named: bool) -> Verdict | None:
        """Goes by the numbers alone if they are clear enough, and else by the label too."""
        total = self._known_values[proposal.total]
        parts = self._known_values[proposal.parts][:, total.indices]
        fit = _Fit.of(total.data, parts)
        is_clear = fit.bits >= CLEAR_BITS + CLEAR_BITS_PER_DOUBLING * np.log2(len(self._cells.keys))
        if is_clear and fit.agrees.all() and _vary_apart(parts, fit.grain):
            return Verdict.PROVEN
        if is_named:
            has_several_parts = int(np.count_nonzero(abs(parts).sum(axis=1))) > 1
            return self._judge_named(proposal, fit, has_several_parts)
        if not is_clear or fit.agrees.mean() < AGREEING_SHARE:
            return None
        if _vary_apart(parts, fit.grain):
            return Verdict.DOUBTFUL
        return Verdict.LOCKSTEP if fit.is_exact.all() else None

    def _judge_named(self, proposal: Proposal, fit: "_Fit", has_several_parts: bool) -> Verdict | None:
        """Judges a series that is named like a total, but that its numbers alone do not prove to be one."""
        is_chancy = proposal.is_best_of_many or not has_several_parts
        if fit.agrees.all():
            # A word such as `Total` weighs more than a label that is only empty, or was learnt from another total.
            has_word = any(says_total(label) for label in self._cells.keys.iloc[proposal.total])
            is_convincing = has_word and has_several_parts and fit.is_exact.all()
            needed_bits = NAMED_BITS_IF_CHANCY if is_chancy and not is_convincing else NAMED_BITS
            return Verdict.NAMED if np.log2(1 + fit.sizes / fit.unit).sum() >= needed_bits else None
        if is_chancy:
            has_enough = len(fit.sizes) >= MIN_DOUBTFUL_PERIODS
            is_near = fit.differences.mean() < MAX_DIFFERENCE_PER_MOVE * fit.moves.mean()
        else:
            has_enough = fit.sizes.sum() >= MIN_DOUBTFUL_VOLUME * fit.unit
            is_near = (fit.differences <= NAMED_TOLERANCE * fit.sizes).mean() >= AGREEING_SHARE
        return Verdict.DOUBTFUL if has_enough and is_near else None


@dataclass(frozen=True)
class _Fit:
    """How well a total fits the sum of its parts. The arrays are `(periods,)`, for those in which either has flow."""

    sizes: Floats  # the total's absolute values
    differences: Floats  # how far it is from the sum
    moves: Floats  # how far it is from its own value before
    unit: float  # what its values were rounded to
    grain: float  # the step between the values that it can take: the unit, or a larger common divisor
    rounding_error: float  # how far rounding may have moved it from the sum

    @classmethod
    def of(cls, total: Floats, parts: sparse.csr_matrix) -> "_Fit":
        """Compares a total's known values, `(periods,)`, with its parts in the same periods, `(parts, periods)`."""
        sums = np.asarray(parts.sum(axis=0)).ravel()
        has_flow = (total != 0) | (sums != 0)
        unit = _rounding_unit(total)
        return cls(
            sizes=np.abs(total[has_flow]),
            differences=np.abs((total - sums)[has_flow]),
            moves=np.abs(np.diff(total, prepend=total[0])[has_flow]),
            unit=unit,
            grain=max(unit, _common_divisor(total)),
            rounding_error=unit * np.sqrt(parts.shape[0]),
        )

    @cached_property
    def is_exact(self) -> Mask:
        return np.asarray(self.differences <= FLOAT_TOLERANCE * self.sizes)

    @cached_property
    def agrees(self) -> Mask:
        """Marks the periods in which the total is the sum, exactly or up to rounding."""
        if self.sizes.mean() > MIN_SIZE_IN_ROUNDING_ERRORS * self.rounding_error:
            return np.asarray(self.is_exact | (self.differences <= self.rounding_error))
        return self.is_exact

    @property
    def bits(self) -> float:
        """Says how unlikely the agreement is by chance.

        It counts once the periods that agree exactly and once those that agree up to rounding, and takes the larger.
        """
        exact_odds = 1 + self.moves[self.is_exact] / self.grain
        rounded_odds = self.moves[self.agrees] * self.unit / (ROUNDING_WIDTH * self.rounding_error * self.grain)
        return float(max(np.log2(exact_odds).sum(), np.log2(rounded_odds.clip(min=1)).sum()))


def _rounding_unit(values: Floats) -> float:
    """Returns what the values were rounded to, or a tiny share of the largest if they were not rounded."""
    for unit in ROUNDING_UNITS:
        if _are_multiples(values, unit, tolerance=1e-6):
            return unit
    return FLOAT_TOLERANCE * float(np.abs(values).max())


def _common_divisor(values: Floats) -> float:
    """Returns the smallest gap between the values if all are multiples of it, as revenues are of a price; else 0."""
    if len(values) < MIN_VALUES_FOR_DIVISOR:
        return 0.0
    gaps = np.diff(np.unique(np.append(values, 0)))
    gaps = gaps[gaps > FLOAT_TOLERANCE * np.abs(values).max()]
    if not len(gaps):
        return 0.0
    smallest_gap = float(gaps.min())
    return smallest_gap if _are_multiples(values, smallest_gap, tolerance=1e-3) else 0.0


def _are_multiples(values: Floats, step: float, tolerance: float) -> bool:
    multiples = values / step
    return np.allclose(multiples, multiples.round(), rtol=0, atol=tolerance)


def _vary_apart(parts: sparse.csr_matrix, grain: float) -> bool:
    """Tells whether the parts, `(parts, periods)`, do more than follow one common course.

    If they only did that, their deviations from their means would have rank one, but for rounding.
    """
    volumes = np.asarray(abs(parts).sum(axis=1)).ravel()
    deviations = parts[np.argsort(-volumes)[:MAX_COMPARED_PARTS]].toarray()
    deviations -= deviations.mean(axis=1, keepdims=True)
    singular_values = np.linalg.svd(deviations, compute_uv=False)
    noise = ROUNDING_NOISE * grain * np.sqrt(max(deviations.shape))
    return len(singular_values) > 1 and bool(singular_values[1] > noise)
