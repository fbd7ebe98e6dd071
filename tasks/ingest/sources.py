"""Reads and checks all that a config points to, and writes nothing. `check` prints it; a run begins with it."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

from flowrec.arguments import pin
from flowrec.errors import InputError, some
from flowrec.network import path_id
from flowrec.structure import Structure
from flowrec.tasks.config.outputs import require_no_input
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.ingest.formats.structures import read_edges, read_matrix, read_paths
from flowrec.tasks.ingest.history.completeness import warn_of_gaps
from flowrec.tasks.ingest.history.merge import ensure_compatible, read_history_files
from flowrec.tasks.ingest.history.spellings import warn_of_nodes
from flowrec.tasks.ingest.holidays import read_holidays
from flowrec.tasks.ingest.queries import fetch
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.rules import read_rules
from flowrec.tasks.prepare.prepared import RESIDUALS
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import History, read_latest
from flowrec.tasks.store.versions import despite_pruning
from flowrec.updates.topology import place_id, places_on

RECENT = 32  # stored periods that new ones are judged beside, at least


def read_inputs(config: Config, thorough: bool = True) -> Reading:
    """Unless it is `thorough`, files that the store holds already may go unread, and so may its earlier blocks."""
    return _read(config, True) if thorough else despite_pruning(Store.of(config), lambda: _read(config, False))


def _read(config: Config, thorough: bool) -> Reading:
    found, stored = Reading(config), None
    with found.noting():
        store = Store.of(config)
        found.timeline = read_timeline(store)
        found.snapshot, stored = read_latest(store, None if thorough else RECENT)
        stored = stored and ensure_compatible(config, stored)
    for file in filter(None, (target.file for target in config.deliver)):
        with found.noting():
            require_no_input(config.file(file), config)
    with (
        found.noting(),
        tempfile.TemporaryDirectory(prefix="flowrec-") if config.queries else nullcontext("") as folder,
    ):
        fetch(found, stored, Path(folder))
        _read_tables(found, stored, thorough)
    return found


def _read_tables(found: Reading, stored: History | None, thorough: bool) -> None:
    config, network = found.config, found.config.network
    if name := network.paths or network.matrix:
        with found.noting():
            found.given, table = (read_paths if network.paths else read_matrix)(found.source(name), config.form(name))
            found.account(table)
    if network.edges:
        with found.noting():
            found.costs, table = read_edges(found.source(network.edges), config.form(network.edges))
            found.account(table)
    calendar = read_history_files(found, stored, thorough)
    warn_of_nodes(found)
    for entry in config.holidays:
        with found.noting():
            span = [found.history.first, found.history.last + config.horizon] if found.history else [0, 0]
            first, last = calendar.labels(span).year
            found.holidays += read_holidays(found, entry, range(first - 1, last + 2))
    warn_of_gaps(found, stored.last if stored else None)
    routes = [*found.costs, *found.timeline.created.values()]
    also = {place_id(place) for route in routes for place in places_on(route)}
    also |= {path_id(name) for name in found.timeline.created}
    for name, options in config.reconcilers.items():
        with found.noting():
            if isinstance(options, FlowRecOptions):
                first = found.history.first if found.history else 0
                found.rules[name], tables = read_rules(config, name, calendar, first, found.structure, also)
                for table in tables:
                    found.account(table)
                for file in (options.bounds, options.weights, options.constraints):
                    found.source(file if isinstance(file, str) else "")
            if found.structure and found.history:
                _validate_reconciler(found, name, found.structure, found.history)
    for name in config.models:
        with found.noting():
            registry.validate(registry.spec(config, name))
    if found.structure and (
        unknown := [level for level in config.selection.weights if level not in found.structure.tags]
    ):
        found.problems.append(
            f"`selection.weights` names {some(unknown)}; the levels are {some(found.structure.tags, 20)}"
        )


def _validate_reconciler(found: Reading, name: str, structure: Structure, history: History) -> None:
    try:
        if name in found.rules:
            given = found.rules[name].arguments(structure, history.last, found.config.horizon, False)
            pin(structure, None, given["lower"], given["lower"], given["upper"])
            _require_room(found, found.rules[name], structure, history)
        else:
            baselines.validate(found.config.reconcilers[name], structure)
    except InputError as error:
        raise InputError(f"`reconcilers.{name}`: {error}") from None


def _require_room(found: Reading, rules: Rules, structure: Structure, history: History) -> None:
    """So that a run does not fail on the first night on which such a limit binds."""
    config = found.config
    if rules.options.weights == "shrink" and any((one.sums.freq != "").any() for one in found.rules.values()):
        from flowrec.solvers.across import TOO_LARGE, tiles

        periods = sum(int(config.horizon / one.steps) + 2 for one in config.coarser(history.calendar))
        if not tiles(len(structure) + rules.sums.name.nunique(), RESIDUALS, config.horizon + periods):
            raise InputError(f"{TOO_LARGE}; use weights 'variance'")
