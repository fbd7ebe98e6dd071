"""Base forecasts: what is not in the cache yet, fitting it in batches, and reading it back.

A series' forecast is cached under a digest of its own history, so identical series are fitted once and
a correction refits only what it touches. A neural model's digests also cover every other series.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import pyarrow as pa

from flowrec.arrays import Floats
from flowrec.errors import FlowRecError, some
from tasks import models
from tasks.models import Spec
from tasks.panel import build_panel
from tasks.progress import say, warn
from tasks.run import Run
from tasks.stage import write_stage
from tasks.store.arrays import read_arrays, read_structure, write_arrays
from tasks.store.files import Store, StoreError, digest
from tasks.store.history import cells_digest, read_history
from tasks.store.versions import all_versions, current, ledger

MOST_SERIES, FEWEST_SERIES = 2_000, 32  # in one batch
# These fit a series in well under a millisecond, so smaller batches would be all overhead.
INSTANT = ("Naive", "Average", "ExponentialSmoothing", "RandomWalk", "Constant", "Zero")


@dataclass(frozen=True)
class Job:
    model: Spec
    key: str
    batch: str  # the series to fit
    target: str
    count: int


@dataclass(frozen=True)
class Plan:
    run: Run
    models: dict[str, tuple[Spec, str]]  # each with its cache key
    jobs: list[Job]
    notes: list[str]
    fingerprint: str  # equal for two runs that would publish the same
    failures: tuple[str, ...] = ()  # of models, which are then no longer in `models`

    @property
    def candidates(self) -> list[str]:
        return [*self.models, *(self.run.config.combined if len(self.models) > 1 else ())]

    @property
    def caches(self) -> list[str]:
        keys = [*(key for _, key in self.models.values()), "reconciled"]
        return [f"cache/{key}/{cutoff}" for key in keys for cutoff in (*self.run.windows, self.run.cutoff)]


@dataclass(frozen=True)
class Base:
    values: Floats
    residuals: Floats  # ending at the cutoff; NaN where there are none
    fallbacks: dict[int, str]  # by row
    hopeless: bool = False  # it fitted no series that varies


def fingerprint(run: Run) -> str:
    history = read_history(run.store, run.inputs.snapshot)
    seen = [cells_digest(cells.until(run.cutoff)) for cells in history.streams.values()]
    return digest(run.inputs.settings, seen, [models.spec(run.config, name).key for name in run.config.models])


def already_published(run: Run) -> bool:
    """Whether the last run with this as-of is whole, and had the same history and settings."""
    last = current([one for one in all_versions(run.store) if one.cutoff == run.cutoff])
    return bool(last and not last.degraded and last.kept(run.store) and last.fingerprint == fingerprint(run))


def plan(run: Run, workers: int) -> Plan:
    """Stages the history as each cutoff saw it, and a batch for whatever the cache lacks."""
    config, store = run.config, run.store
    specs = [models.spec(config, name) for name in config.models]
    planned = Plan(run, {spec.name: (spec, spec.key) for spec in specs}, [], [], fingerprint(run))
    store.write_json(f"{run.inputs.work}/needs.json", {"snapshot": run.inputs.snapshot, "caches": planned.caches})
    history, given = read_history(store, run.inputs.snapshot), run.inputs.given()
    events = run.sees(ledger(all_versions(store)))
    final = build_panel(config, given, history, run.cutoff, events)
    planned.notes.extend(final.notes)
    for cutoff in (run.cutoff, *run.windows):
        panel = final if cutoff == run.cutoff else build_panel(config, given, history, cutoff, events)
        series = [row[np.isnan(row).argmin() :] + 0.0 for row in panel.values]
        digests = [digest(y) for y in series]
        write_stage(run, panel, final, digests)
        distinct = dict(sorted(zip(digests, series, strict=True), key=lambda pair: pair[0]))
        for key, spec in {key: spec for spec, key in planned.models.values()}.items():
            planned.jobs.extend(_jobs(run, spec, f"cache/{key}/{cutoff}", cutoff, distinct, workers))
    planned.jobs.sort(key=lambda job: not job.model.neural)  # the longest first

    say(f"As of {run.as_of}: {final.structure}")
    for note in final.notes:
        say(f"  {note}")
    if len(run.windows) < config.backtest.windows:
        say(f"  the history has room for {len(run.windows)} of {config.backtest.windows} backtest windows")
    return planned


def _salted(model: Spec, digests: list[str]) -> list[str]:
    salt = digest(sorted(set(digests)))[:12] if model.neural else ""
    return [salt + one for one in digests]


def _jobs(run: Run, model: Spec, folder: str, cutoff: int, distinct: dict[str, Floats], workers: int) -> list[Job]:
    store, wanted = run.store, dict(zip(_salted(model, list(distinct)), distinct.values(), strict=True))
    for name in store.list(folder):
        try:
            for cached in store.read_table(name, columns=["digest"])["digest"].to_pylist():
                wanted.pop(cached, None)
        except StoreError as error:
            if error.passing:
                raise
            store.remove(name)  # damaged, and only a cache
    if not wanted:
        return []
    shares = 1 if any(word in model.kind for word in INSTANT) else min(2 * workers, len(wanted) // FEWEST_SERIES)
    count = 1 if model.neural else max(shares, math.ceil(len(wanted) / MOST_SERIES))
    jobs, keys = [], list(wanted)
    for part in (keys[k::count] for k in range(count)):
        batch = run.staged(cutoff, f"batch-{digest(part)}")
        if not store.exists(batch):  # models share a batch
            store.write_table(batch, pa.table({"digest": part, "y": [wanted[key] for key in part]}))
        jobs.append(Job(model, folder.split("/")[1], batch, f"{folder}/{digest(part)}.parquet", len(part)))
    return jobs


def fit(store: Store, job: Job) -> str:
    """Returns a few words on where it ran, if that is of interest."""
    batch = store.read_table(job.batch)
    series = [np.array(y.values) for y in batch["y"]]
    family = import_module(f"tasks.{job.model.family}")
    fits = family.fit(job.model, series)
    residuals = _stacked([one.residuals[None] for one in fits])
    arrays = {"digest": batch["digest"].to_pylist(), "forecast": np.array([one.forecast for one in fits])}
    write_arrays(store, job.target, {**arrays, "residuals": residuals, "fallback": [one.fallback for one in fits]})
    return f", on the {family.device().upper()}" if job.model.neural else ""


def _stacked(blocks: list[Floats]) -> Floats:
    """One below the other, with their ends aligned."""
    width = max(1, *(block.shape[1] for block in blocks))
    return np.vstack([np.pad(block, ((0, 0), (width - block.shape[1], 0)), constant_values=np.nan) for block in blocks])


def read_base(plan: Plan, name: str, cutoff: int) -> Base:
    """A model's forecasts, or a combination's of all in the plan, in the order of the cutoff's structure."""
    if name not in plan.models:
        return combine(name, [read_base(plan, one, cutoff) for one in plan.models])
    (model, key), store = plan.models[name], plan.run.store
    staged = read_arrays(store, plan.run.staged(cutoff, "series"), ["digest", "history"])[0]
    parts = [read_arrays(store, file)[0] for file in store.list(f"cache/{key}/{cutoff}")]
    place = {one: row for row, one in enumerate(one for part in parts for one in part["digest"])}
    try:
        rows = [place[one] for one in _salted(model, staged["digest"].tolist())]
    except KeyError:
        raise StoreError(f"the cached forecasts of {name} were removed during the run; run it again") from None
    values, reasons = (np.concatenate([part[column] for part in parts])[rows] for column in ("forecast", "fallback"))
    residuals = _stacked([part["residuals"] for part in parts])[rows]
    residuals = residuals[:, min(np.isnan(residuals).all(axis=0).argmin(), residuals.shape[1] - 1) :]
    varies = np.nanmax(staged["history"], axis=1) > np.nanmin(staged["history"], axis=1)
    fallbacks = {int(row): reasons[row] for row in np.flatnonzero(reasons != "")}
    return Base(
        values, np.ascontiguousarray(residuals), fallbacks, bool(varies.any() and (reasons[varies] != "").all())
    )


def combine(name: str, members: list[Base]) -> Base:
    """The mean or median of the members' forecasts, and of their residuals where they have one."""
    residuals = _stacked([member.residuals for member in members]).reshape(len(members), len(members[0].values), -1)
    average = np.ma.mean if name == "mean" else np.ma.median
    values = average(np.array([member.values for member in members]), axis=0)
    return Base(np.asarray(values), average(np.ma.masked_invalid(residuals), axis=0).filled(np.nan), {})


def review(plan: Plan, errors: dict[str, str]) -> Plan:
    """Drops the models that failed, and says where the others fell back. `errors` is by cache key."""
    failed = {name: errors[key] for name, (_, key) in plan.models.items() if key in errors}
    bases = {name: read_base(plan, name, plan.run.cutoff) for name in plan.models if name not in failed}
    # A default model that the history is too short for is no failure of the user's.
    if not plan.run.config.default_models and not all(base.hopeless for base in bases.values()):
        failed |= {n: f"it fitted no series: {min(b.fallbacks.values())}" for n, b in bases.items() if b.hopeless}
    failures = tuple(f"{name} failed: {reason}" for name, reason in failed.items())
    if len(failed) == len(plan.models):
        raise FlowRecError("\n".join(["no model could be fitted", *failures]))
    ids = read_structure(plan.run.store, plan.run.staged(plan.run.cutoff, "structure")).ids
    notes = [note for name, base in bases.items() if name not in failed for note in _fallback_notes(name, base, ids)]
    for text in (*failures, *notes):
        warn(text)
    working = {name: model for name, model in plan.models.items() if name not in failed}
    return replace(plan, models=working, notes=[*plan.notes, *notes], failures=failures)


def _fallback_notes(name: str, base: Base, ids: list[str]) -> list[str]:
    return [
        f"{name}: {count:,} series fell back to {reason}: "
        + some((ids[row] for row, one in base.fallbacks.items() if one == reason), 3)
        for reason, count in Counter(base.fallbacks.values()).most_common(5)
    ]
