"""The history and the network as one cutoff saw them, kept in the cache for the steps that follow."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import rowwise
from flowrec.constraints import ConstraintSet
from flowrec.metrics import naive_scale
from flowrec.structure import Structure
from flowrec.tasks.config.rules import Rules

# Events are used only through their base class. This import makes the cache keys follow their types' code all the same,
# and lets `load_changes` find a kind of change that is defined there.
from flowrec.tasks.events import event_types  # noqa: F401
from flowrec.tasks.events.changes import Change, dump_changes, load_changes
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.prepare.coarse_periods import flowed_so_far, shared_limits
from flowrec.tasks.prepare.effects.adjusting import Effects
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.sizing import RESIDUALS
from flowrec.tasks.run.structures import cache_structure, cached_structure
from flowrec.tasks.store.files import digest

# The arrays lie in three entries, so that a step reads only what it needs.
SUMMARY = "summary"
HISTORY = "history"
FILLED = "filled"


@dataclass(frozen=True)
class PreparedData:
    """What the steps after `prepare` know of one cutoff.

    The value is small, so that it can be sent to workers. Its arrays are read from the cache each time they are asked
    for, and have a row for each series of `structure`. Its keys are made from the arrays' content. So a change of
    settings that leaves the arrays as they were also leaves the later steps cached.
    """

    run: Run
    cutoff: int
    key: Key  # This follows the structure and its whole history.
    structure_key: Key
    effects_key: Key | None  # None if no holiday or known regressor applies.
    nonnegative: bool  # Whether no value of the history is below zero.
    changes: list[Change]  # What the events that were known at the cutoff do over its horizon.
    evidence: Evidence

    @property
    def structure(self) -> Structure:
        return cached_structure(self.run.cache, self.structure_key)

    @property
    def varies(self) -> Mask:
        """Marks the series that have not been constant lately."""
        return self._read(SUMMARY, "varies")

    @property
    def scale(self) -> Floats:
        """Returns each series' unit for MASE."""
        return self._read(SUMMARY, "scale")

    @property
    def so_far(self) -> Floats:
        """Returns the flow in each coarser period that has begun, of shape (series, coarser frequencies)."""
        if not self.run.config.temporal:
            return np.zeros((len(self.structure), 0))
        return self._read(SUMMARY, "so_far")

    @property
    def history(self) -> Floats:
        """Returns the recent demand with its gaps filled, of shape (series, periods). It ends at the cutoff."""
        return self._read(HISTORY, HISTORY)

    @property
    def filled(self) -> Mask:
        """Marks the values of `history` that stand in for unknown ones."""
        return self._read(FILLED, FILLED)

    @property
    def effects(self) -> Effects | None:
        """Returns what holidays and known regressors do over the horizon."""
        return Effects(**self.run.cache.read(self.effects_key)) if self.effects_key else None

    def _read(self, part: str, column: str) -> Any:
        return self.run.cache.read(self.key.part(part), [column])[column]

    @property
    def events_key(self) -> str:
        """Returns a digest of what the events do to a forecast at this cutoff."""
        return digest(dump_changes(self.changes), asdict(self.evidence))

    def constraints_left(self, rules: Rules) -> tuple[ConstraintSet, list[str]]:
        """Returns the limits on sums of series or steps, less what has flowed already, and warnings about them."""
        horizon = self.run.config.horizon
        coarser = self.run.inputs.coarser
        return shared_limits(rules, self.structure, self.cutoff, horizon, coarser, self.so_far, self.nonnegative)

    def entries(self) -> list[Key]:
        """Lists the cache entries that this value reads."""
        parts = [self.key.part(part) for part in (SUMMARY, HISTORY, FILLED)]
        effects = [self.effects_key] if self.effects_key else []
        return [self.structure_key, *parts, *effects]

    def to_record(self) -> dict[str, Any]:
        return {
            "key": self.key.name,
            "structure": self.structure_key.name,
            "effects": self.effects_key.name if self.effects_key else None,
            "nonnegative": self.nonnegative,
            "changes": dump_changes(self.changes),
            "evidence": self.evidence.to_record(),
        }

    @classmethod
    def from_record(cls, run: Run, cutoff: int, record: dict[str, Any]) -> "PreparedData":
        return cls(
            run=run,
            cutoff=cutoff,
            key=Key(record["key"], cutoff),
            structure_key=Key(record["structure"], cutoff),
            effects_key=Key(record["effects"], cutoff) if record["effects"] else None,
            nonnegative=record["nonnegative"],
            changes=load_changes(record["changes"]),
            evidence=Evidence.from_record(record["evidence"]),
        )


def cache_panel(
    run: Run, panel: Panel, history_digests: list[str], effects: Effects | None, changes: list[Change]
) -> PreparedData:
    """Writes what later steps need of a panel to the cache. `history_digests` has a digest of each of its series."""
    cache = run.cache
    cutoff = panel.cutoff
    structure_key = cache_structure(cache, cutoff, panel.structure)

    summary = _summarise(run, panel)
    filled = last_periods(panel.filled, run.sizing.recent_periods)
    content = ["".join(history_digests), filled.shape, filled, *summary.values()]
    key = make_key("prepared", cutoff, __name__, structure_key, *content)
    cache.write(key.part(SUMMARY), summary)
    cache.write(key.part(FILLED), {FILLED: filled})
    cache.write(key.part(HISTORY), {HISTORY: last_periods(panel.values, run.sizing.recent_periods)})

    effects_key = None
    if effects:
        effects_key = make_key("effects", cutoff, __name__, *vars(effects).values())
        cache.write(effects_key, vars(effects))
    return PreparedData(run, cutoff, key, structure_key, effects_key, panel.nonnegative, changes, panel.evidence)


def _summarise(run: Run, panel: Panel) -> dict[str, Any]:
    """Computes the few numbers for each series that take its whole history."""
    summary = {
        "varies": rowwise(_varies, panel.values),
        "scale": rowwise(lambda values: naive_scale(values, run.config.season), panel.values),
    }
    if run.config.temporal:
        summary["so_far"] = flowed_so_far(panel, run.inputs.coarser)
    return summary


def _varies(values: Floats) -> Mask:
    recent = values[:, -RESIDUALS:]
    return np.asarray(np.fmax.reduce(recent, axis=1) > np.fmin.reduce(recent, axis=1))
