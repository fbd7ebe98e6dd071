"""The step `reconcile`: every model with every reconciler at one cutoff. Each such pair is a candidate to publish.

A pair has two entries in the cache: its forecast with every route open, and that forecast routed over the network as
the events leave it. The second is there only if any event bears on the horizon.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property, partial

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.forecast.ensemble import Ensemble
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.progress import counted, say
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import BASE, Pair
from flowrec.tasks.reconcile.single_pair import Report, reconcile_measured
from flowrec.tasks.run.cache import Key, make_key
from flowrec.tasks.run.executor import reason
from flowrec.tasks.run.step import Step
from flowrec.tasks.store.files import StoreError


@dataclass(frozen=True)
class Failure:
    pair: Pair
    cutoff: int
    why: str
    bad_input: bool  # The cause lies in the user's input, such as bounds that cannot hold.


@dataclass(frozen=True)
class ReconciledForecasts:
    """The candidates of one cutoff. Their values are of shape (series, steps)."""

    ensemble: Ensemble
    reconcilers: list[str]
    failures: tuple[Failure, ...] = ()  # These are not cached, so the next run tries those pairs again.

    @property
    def prepared(self) -> PreparedData:
        return self.ensemble.prepared

    @property
    def reconciled_models(self) -> list[str]:
        """Lists the models that are reconciled. In a large run these are only the combinations and a pinned model."""
        run = self.prepared.run
        return run.shortcuts.models_to_reconcile(run.config, self.ensemble.names)

    @property
    def pairs(self) -> list[Pair]:
        """Lists every pair that was tried. Each model also pairs with `BASE`, which stands for no reconciler."""
        reconciled = self.reconciled_models
        pairs = []
        for model in self.ensemble.names:
            reconcilers = [BASE, *self.reconcilers] if model in reconciled else [BASE]
            pairs += [(model, reconciler) for reconciler in reconcilers]
        return pairs

    def has_failed(self, pair: Pair) -> bool:
        return any(failure.pair == pair for failure in self.failures)

    def key_of(self, pair: Pair) -> Key:
        """Returns the key of a pair's forecast with every route open."""
        model, reconciler = pair
        prepared = self.prepared
        inputs = prepared.run.inputs
        settings = [inputs.reconciler_keys.get(reconciler), asdict(inputs.calendar)]
        return make_key("reconciled", prepared.cutoff, __name__, prepared.key, self.ensemble.key_of(model), settings)

    def routed_key_of(self, pair: Pair) -> Key:
        """Returns the key of a pair's forecast after the events."""
        prepared = self.prepared
        if not prepared.changes:
            return self.key_of(pair)
        events = [prepared.events_key, prepared.run.inputs.settings_key]
        return make_key("routed", prepared.cutoff, __name__, self.key_of(pair), events)

    def read(self, pair: Pair) -> Floats:
        """Reads a pair's forecast with every route open."""
        model, reconciler = pair
        if reconciler == BASE:
            return self.ensemble.read(model).values
        return self.prepared.run.cache.read(self.key_of(pair))["values"]

    def read_routed(self, pair: Pair) -> Floats:
        """Reads a pair's forecast after the events. It has a row for each series of the structure that they leave."""
        if not self.prepared.changes:
            return self.read(pair)
        return self.prepared.run.cache.read(self.routed_key_of(pair))["values"]

    def report(self, pair: Pair) -> Report:
        _, reconciler = pair
        if reconciler == BASE:
            return Report(self.prepared.structure.incoherence(self.read(pair)))
        return Report(**self.prepared.run.cache.read_record(self.key_of(pair)))


@dataclass(frozen=True)
class ReconcileCutoff(Step[ReconciledForecasts]):
    name = "reconcile"

    ensemble: Ensemble
    reconcilers: list[str]

    @property
    def cutoff(self) -> int:
        return self.ensemble.prepared.cutoff

    @cached_property
    def candidates(self) -> ReconciledForecasts:
        return ReconciledForecasts(self.ensemble, self.reconcilers)

    def cached(self) -> ReconciledForecasts | None:
        complete = not any(self._lacks_open(pair) or self._lacks_routed(pair) for pair in self.candidates.pairs)
        return self.candidates if complete else None

    def compute(self) -> ReconciledForecasts:
        """Computes the pairs that the cache lacks. One that fails does not stop the others."""
        failures = []
        for model in self.ensemble.names:
            # The model's forecast is read at most once, and only if a pair needs it.
            read_forecast = cache(partial(self.ensemble.read, model))
            for pair in (pair for pair in self.candidates.pairs if pair[0] == model):
                try:
                    self._compute_pair(pair, read_forecast)
                except StoreError:
                    raise
                except Exception as error:  # The baselines fail with errors of any class.
                    failures.append(Failure(pair, self.cutoff, reason(error), isinstance(error, InputError)))
        return replace(self.candidates, failures=tuple(failures))

    def _compute_pair(self, pair: Pair, read_forecast: Callable[[], ModelForecast]) -> None:
        _, reconciler = pair
        prepared = self.ensemble.prepared
        if self._lacks_open(pair):
            values, report = reconcile_measured(prepared, reconciler, read_forecast())
            prepared.run.cache.write(self.candidates.key_of(pair), {"values": values}, asdict(report))
        if self._lacks_routed(pair):
            routed = route(prepared, reconciler, read_forecast(), self.candidates.read(pair))
            prepared.run.cache.write(self.candidates.routed_key_of(pair), {"values": routed.live.values})

    def _lacks_open(self, pair: Pair) -> bool:
        _, reconciler = pair
        return reconciler != BASE and not self.ensemble.prepared.run.cache.has(self.candidates.key_of(pair))

    def _lacks_routed(self, pair: Pair) -> bool:
        prepared = self.ensemble.prepared
        return bool(prepared.changes) and not prepared.run.cache.has(self.candidates.routed_key_of(pair))


def announce_reconciling(ensemble: Ensemble, reconcilers: list[str]) -> None:
    models = counted(len(ReconciledForecasts(ensemble, reconcilers).reconciled_models), "model")
    windows = counted(len(ensemble.prepared.run.windows), "backtest window")
    say(f"Reconciling {models} × {counted(len(reconcilers), 'reconciler')}, for the forecast and {windows}")
