"""A heavy run caches what it staged and found at each cutoff, so that later nights do neither again for a window."""

import io
import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from flowrec.tasks.forecast import coarser
from flowrec.tasks.forecast.families.registry import model_key, version
from flowrec.tasks.forecast.jobs import cached
from flowrec.tasks.forecast.planning import Plan, fingerprint
from flowrec.tasks.prepare.prepared import structure_file
from flowrec.tasks.run.executor import Call, Executor
from flowrec.tasks.store.arrays import read_arrays, read_record
from flowrec.tasks.store.files import StoreError, digest, to_json

RECIPE = 1  # raised whenever our code alters what is staged, so that caches miss
RECORD, STRUCTURE = "record.json", "structure"


def _key(plan: Plan, cutoff: int) -> str:
    """Of all that a stage depends on."""
    run, history = plan.run, plan.run.inputs.history()
    known = plan.timeline.known_at(cutoff)
    # Later events count too, where they give the history's ids their routes.
    events = [known.records, *([] if run.config.network.keys else [known.created, sorted(known.ever_closed)])]
    seen = fingerprint(run, cutoff), events, history.categories, asdict(history.calendar)
    return digest(RECIPE, version("flowrec"), seen, plan.coarser_keys)


def _name(plan: Plan, cutoff: int) -> str:
    return f"cache/staged/{cutoff}/{_key(plan, cutoff)}.zip"


def window_key(plan: Plan, cutoff: int) -> str:
    """Of a window's stage and of what followed it, once the run's own cutoff is staged."""
    run = plan.run
    arrays, shape = read_arrays(run.store, run.staged(run.cutoff, f"after-{cutoff}"))
    return digest(_key(plan, cutoff), shape, *arrays.values())


def recalled(
    plan: Plan, executor: Executor, calls: Sequence[Call], bases: dict[int, tuple[int, Any]], what: str
) -> list[Any]:
    """What these calls give, as JSON holds it. `bases` has, by number, a call's window and all that it depends on."""
    run, found = plan.run, dict[int, Any]()
    names = {k: f"cache/staged/{own[0]}/{digest(calls[k].label, own[1])}.json" for k, own in bases.items() if run.heavy}
    for k, name in names.items():
        with suppress(StoreError, ValueError, TypeError):  # missing or damaged, and only a cache
            result, check = run.store.read_json(name)
            found |= {k: result} if digest(result) == check else {}
    lacking = [k for k in range(len(calls)) if k not in found]
    for k, result in zip(lacking, run.gather(executor, [calls[k] for k in lacking], what), strict=True):
        found[k] = json.loads(to_json(result))
        if k in names:
            run.store.write_json(names[k], [found[k], digest(found[k])])
    return [found[k] for k in range(len(calls))]


def keep(plan: Plan, cutoff: int, record: dict[str, Any]) -> None:
    run, store = plan.run, plan.run.store
    if store.exists(name := _name(plan, cutoff)):
        return
    shape = read_record(store.read_table(run.staged(cutoff, "series"), []))["structure"]
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(RECORD, to_json([shape, record]))
        archive.writestr(STRUCTURE, store.read(structure_file(run, shape)))
        for file in store.list(f"{run.work}/{cutoff}"):
            if not (own := file.rpartition("/")[2]).startswith(("batch-", "delivered", "after-")):
                archive.writestr(own, store.read(file))
    store.write(name, buffer.getbuffer())


def restore(plan: Plan, cutoff: int) -> dict[str, Any] | None:
    """The record that was kept; None if there is none, or if any forecast has yet to be fitted."""
    run, store = plan.run, plan.run.store
    try:
        archive = zipfile.ZipFile(io.BytesIO(store.read(name := _name(plan, cutoff))))
        files = {own: archive.read(own) for own in archive.namelist()}
        shape, record = json.loads(files.pop(RECORD))
    except StoreError as error:
        if error.passing:
            raise
        return None
    except Exception:  # damaged, and only a cache; zipfile has many classes for that
        store.remove(name)
        return None
    if not store.exists(structure_file(run, shape)):
        store.write(structure_file(run, shape), files[STRUCTURE])
    for own in files.keys() - {STRUCTURE}:
        store.write(f"{run.work}/{cutoff}/{own}", files[own])
    fitted = all(cached(store, f"cache/{key}/{cutoff}", digests).all() for key, digests in _digests(plan, cutoff))
    return dict(record) if fitted else None


def _digests(plan: Plan, cutoff: int) -> Iterator[tuple[str, pa.ChunkedArray]]:
    run = plan.run
    for _, key in plan.models.values():
        yield key, run.store.read_table(run.staged(cutoff, f"digests-{key}"))["digest"]
    for number, frequency in enumerate(run.inputs.coarser):
        table = run.store.read_table(run.staged(cutoff, f"coarser-{number}"))
        yield from (
            (key, table[key]) for key in map(model_key, coarser.specs(run, frequency)) if key in table.column_names
        )
