"""Reads and checks all that a config points to, and writes nothing. `check` prints the result; a run begins with it.

`_read_all` and `_read_files` list the steps in their order. Each step adds what it has read to a `Reading`, and a step
that fails adds a problem there and lets the others go on.
"""

import tempfile
from contextlib import nullcontext
from pathlib import Path

from flowrec.arguments import hold_fixed
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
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
from flowrec.tasks.ingest.history.layering import ensure_compatible
from flowrec.tasks.ingest.history.merge import read_history_files
from flowrec.tasks.ingest.history.spellings import warn_of_similar_nodes
from flowrec.tasks.ingest.holidays import read_holidays
from flowrec.tasks.ingest.queries import fetch_queries
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.ingest.rules import read_rules
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.run.sizing import RESIDUALS
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import History, read_latest
from flowrec.tasks.store.versions import despite_pruning
from flowrec.updates.topology import place_id, places_on

RECENT_PERIODS = 32  # a run reads at least so many of the last stored periods, to judge the new ones beside them


def read_inputs(config: Config, thorough: bool = True) -> Reading:
    """Reads the config's files and queries, and lays the history among them over the stored one.

    Unless it is `thorough`, it may skip the files that the store holds already, and the store's earlier blocks.
    """
    if thorough:
        return _read_all(config, thorough=True)
    # A skipped block is read later if it is needed after all, and may have been pruned by then.
    return despite_pruning(Store.of(config), lambda: _read_all(config, thorough=False))


def _read_all(config: Config, thorough: bool) -> Reading:
    """Reads the store, then runs the queries, and then reads the files and the queries' results alike."""
    reading = Reading(config)
    stored = None
    with reading.collecting_problems():
        store = Store.of(config)
        reading.timeline = read_timeline(store)
        reading.snapshot, latest = read_latest(store, None if thorough else RECENT_PERIODS)
        if latest:  # one that does not suit the config is a problem, and the files are then checked by themselves
            stored = ensure_compatible(config, latest)
    _check_delivery_files(reading)
    with reading.collecting_problems():
        query_folder = tempfile.TemporaryDirectory(prefix="flowrec-") if config.queries else nullcontext("")
        with query_folder as folder:
            fetch_queries(reading, stored, Path(folder))
            _read_files(reading, stored, thorough)
    return reading


def _read_files(reading: Reading, stored: History | None, thorough: bool) -> None:
    _read_network(reading)
    calendar = read_history_files(reading, stored, thorough)
    warn_of_similar_nodes(reading)
    _read_holidays(reading, calendar)
    warn_of_gaps(reading, stored.last if stored else None)  # after the holidays, on which a gap is no surprise
    _read_reconcilers(reading, calendar)
    _check_models(reading)
    _check_selection_weights(reading)


def _check_delivery_files(reading: Reading) -> None:
    """Checks that no forecast would be delivered to a file that is also an input."""
    config = reading.config
    for target in config.deliver:
        if target.file:
            with reading.collecting_problems():
                require_no_input(config.file(target.file), config)


def _read_network(reading: Reading) -> None:
    """Reads the paths or matrix file and the edges' costs, where the config names them."""
    config = reading.config
    network = config.network
    structure_file = network.paths or network.matrix
    if structure_file:
        read_structure = read_paths if network.paths else read_matrix
        with reading.collecting_problems():
            reading.given_structure, table = read_structure(
                reading.register_source(structure_file), config.read_options(structure_file)
            )
            reading.record_table(table)
    if network.edges:
        with reading.collecting_problems():
            reading.costs, table = read_edges(
                reading.register_source(network.edges), config.read_options(network.edges)
            )
            reading.record_table(table)


def _read_holidays(reading: Reading, calendar: Calendar) -> None:
    """Reads the holidays from the year before the history to the year after the horizon."""
    config = reading.config
    history = reading.history
    # With no history, any year will do to check the entries.
    first_and_last = [history.first, history.last + config.horizon] if history else [0, 0]
    for entry in config.holidays:
        with reading.collecting_problems():
            first_year, last_year = calendar.labels(first_and_last).year
            reading.holidays += read_holidays(reading, entry, range(first_year - 1, last_year + 2))


def _read_reconcilers(reading: Reading, calendar: Calendar) -> None:
    """Reads the rules of FlowRec's reconcilers, and checks that every reconciler suits the structure."""
    event_ids = _event_ids(reading)
    for name, options in reading.config.reconcilers.items():
        with reading.collecting_problems():
            if isinstance(options, FlowRecOptions):
                reading.rules[name] = read_rules(reading, name, calendar, event_ids)
                for file in (options.bounds, options.weights, options.constraints):
                    if isinstance(file, str):
                        reading.register_source(file)
            if reading.structure and reading.history:
                _check_reconciler(reading, name, reading.structure, reading.history)


def _event_ids(reading: Reading) -> set[str]:
    """Lists the ids that a rule may name although the structure lacks them.

    These are the paths that events have created, and the nodes and edges on them or in the edges file.
    """
    created_paths = reading.timeline.created
    routes = [*reading.costs, *created_paths.values()]
    place_ids = {place_id(place) for route in routes for place in places_on(route)}
    return place_ids | {path_id(name) for name in created_paths}


def _check_reconciler(reading: Reading, name: str, structure: Structure, history: History) -> None:
    """Refuses bounds that cross, weights that would take too much memory, and a baseline that does not suit."""
    try:
        if name in reading.rules:
            rules = reading.rules[name]
            arguments = rules.arguments(structure, history.last, reading.config.horizon, False)
            lower = arguments["lower"]
            # With no fixed series, this only compares the bounds, and any base forecast will do.
            hold_fixed(structure, None, lower, lower, arguments["upper"])
            _require_room_across_time(reading, rules, structure, history.calendar)
        else:
            baselines.validate(reading.config.reconcilers[name], structure)
    except InputError as error:
        raise InputError(f"`reconcilers.{name}`: {error}") from None


def _require_room_across_time(reading: Reading, rules: Rules, structure: Structure, calendar: Calendar) -> None:
    """Refuses `shrink` weights whose factors are too large to be laid out for all steps at once.

    Only a limit on a coarser period needs that, and only when it binds. Without this check, runs would succeed until
    the first night on which it does.
    """
    if rules.options.weights != "shrink":
        return
    if not any((other.sums["freq"] != "").any() for other in reading.rules.values()):
        return
    from flowrec.solvers.temporal_solver import SHRINK_TOO_LARGE, factors_fit_over_time

    horizon = reading.config.horizon
    # Besides the periods that it holds, the horizon may cut one at either end.
    coarser_periods = sum(int(horizon / coarser.steps_per_period) + 2 for coarser in reading.config.coarser(calendar))
    series_and_constraints = len(structure) + rules.sums["name"].nunique()
    if not factors_fit_over_time(series_and_constraints, RESIDUALS, horizon + coarser_periods):
        raise InputError(f"{SHRINK_TOO_LARGE}; use weights 'variance'")


def _check_models(reading: Reading) -> None:
    for name in reading.config.models:
        with reading.collecting_problems():
            registry.validate(registry.spec(reading.config, name))


def _check_selection_weights(reading: Reading) -> None:
    if not reading.structure:
        return
    levels = reading.structure.tags
    unknown_levels = [level for level in reading.config.selection.weights if level not in levels]
    if unknown_levels:
        reading.problems.append(
            f"`selection.weights` names {quote_some(unknown_levels)}; the levels are {quote_some(levels, 20)}"
        )
