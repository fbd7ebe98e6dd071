"""What a run of many series leaves out of the defaults. It depends only on the config and the data's size."""

from dataclasses import dataclass

from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.schema import Config
from flowrec.weights import FROM_RESIDUALS

LARGE, VAST = 2_500, 250_000  # bottom series, beyond which a run takes the first shortcuts, and all
LARGEST = 500  # series that a slow model is fitted to
FEW_WINDOWS = 2
# Seconds on one core, as measured: sparse MinT's for each entry of the structure and step, and the rest of a cutoff's.
MINT_ENTRY, REST_SERIES, REST = 6e-7, 3e-4, 5.0


@dataclass(frozen=True)
class Shortcuts:
    config: Config
    size: int  # the bottom series that the run's as-of knows

    def _beyond(self, size: int) -> bool:
        return self.config.shortcuts and self.size > size

    def _takes(self, key: str, beyond: int) -> bool:
        return self._beyond(beyond) and key not in self.config.model_fields_set

    @property
    def key(self) -> list[object]:
        """What decides them besides the config's values: naming a default turns its shortcut off."""
        named = self.config.model_fields_set & {"models", "reconcilers", "samples"}
        return [self._beyond(VAST), self.windows, sorted(named)] if self._beyond(LARGE) else []

    @property
    def windows(self) -> int:
        named = "windows" in self.config.backtest.model_fields_set
        return FEW_WINDOWS if self._beyond(VAST) and not named else self.config.backtest.windows

    @property
    def anchored(self) -> bool:
        """Whether the windows lie on fixed dates, so that the following nights have the same."""
        return self._beyond(LARGE) and not self.config.backtest.step

    def largest(self, model: str) -> int | None:
        """To how many series this model is fitted, if it is one that takes them one at a time."""
        whole = model == self.config.publish.model or {"mean", "median"} & set(self.config.combinations)
        return LARGEST if self._takes("models", LARGE) and not whole else None

    @property
    def residuals(self) -> int | None:
        """How many each model keeps, if no reconciler learns from them or from the history."""
        config = self.config
        learns = any(
            one.weights in tuple(FROM_RESIDUALS) if isinstance(one, FlowRecOptions) else not _forgetful(one)
            for one in config.reconcilers.values()
        )
        brief = self._takes("models", LARGE) and not (
            learns or config.temporal or config.publish.model in config.models
        )
        return max(2 * config.season, 28) if brief else None

    def reconciled(self, candidates: list[str]) -> list[str]:
        """Of models and their combinations."""
        config = self.config
        few = [name for name in candidates if name not in config.models or name == config.publish.model]
        pinned = config.publish.model in (None, *few)
        return few if few and pinned and self._takes("models", LARGE) else candidates

    def reconcilers(self, structure: Structure) -> list[str]:
        config = self.config
        slow = MINT_ENTRY * structure.A.nnz * config.horizon > REST_SERIES * len(structure) + REST
        skipped = {"mint"} if slow and self._takes("reconcilers", 0) else set()
        skipped |= {"mint", "structural"} if self._takes("reconcilers", VAST) else set()
        skipped -= {config.publish.reconciler, config.update.reconciler}
        return [name for name in config.reconcilers if name not in skipped]

    def cuts_intervals(self, reconciler: str) -> bool:
        """Whether samples are projected without bounds and then cut off at them."""
        options = self.config.reconcilers[reconciler]
        limited = isinstance(options, FlowRecOptions) and (
            options.lower not in (None, "auto", 0)
            or options.upper is not None
            or options.bounds
            or options.fixed
            or options.constraints
        )
        return self._takes("samples", LARGE) and not (limited or self.config.temporal)


def _forgetful(options: object) -> bool:
    return getattr(options, "method", "") == "bu" or getattr(options, "estimator", "") in ("ols", "wls_struct")
