"""What a run of many series leaves out of the defaults. It depends only on the config and on the data's size.

A shortcut only ever changes a default. So a config that names a key, even with its default value, gets it in full.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions, Reconciler, needs_past
from flowrec.tasks.config.schema import Config
from flowrec.weights import FROM_RESIDUALS

LARGE = 2_500  # Beyond this many bottom series, a run takes the first shortcuts.
VAST = 250_000  # Beyond this many, it takes all.
LARGEST = 500  # A slow model is then fitted to this many series.
FEW_WINDOWS = 2
FEWEST_RESIDUALS = 28

# These are seconds on one core, as measured. Sparse MinT is skipped where it would outlast all else at a cutoff.
MINT_ENTRY = 6e-7  # MinT takes this long for each entry of the structure and step.
REST_SERIES = 3e-4  # All else takes this long for each series,
REST_FIXED = 5.0  # and this long at any size.


@dataclass(frozen=True)
class Shortcuts:
    """The shortcuts of one run. `choose_shortcuts` settles them."""

    windows: int  # The backtest has this many windows, if the history has room for them.
    fixed_windows: bool  # The windows lie on fixed dates, so that the following nights have the same ones.
    largest_series: int | None  # A slow model that is not pinned is fitted to this many series only.
    residuals: int | None  # Each model keeps only this many residuals.
    only_combinations: bool  # Only the combinations and a pinned model are reconciled.
    skipped_reconcilers: tuple[str, ...]
    skip_slow_mint: bool
    cut_intervals: tuple[str, ...]  # These reconcilers' samples are projected without bounds, and then cut off at them.

    def models_to_reconcile(self, config: Config, models: Sequence[str]) -> list[str]:
        """Lists which of these models and combinations are reconciled."""
        pinned = config.publish.model
        few = [name for name in models if name not in config.models or name == pinned]
        pin_is_there = pinned is None or pinned in few
        if self.only_combinations and few and pin_is_there:
            return few
        return list(models)

    def reconcilers(self, config: Config, structure: Structure) -> list[str]:
        """Lists the reconcilers that run on this structure."""
        skipped = set(self.skipped_reconcilers)
        mint_seconds = MINT_ENTRY * structure.A.nnz * config.horizon
        if self.skip_slow_mint and mint_seconds > REST_SERIES * len(structure) + REST_FIXED:
            skipped.add("mint")
        return [name for name in config.reconcilers if name not in skipped]


def choose_shortcuts(config: Config, bottom_series: int) -> Shortcuts:
    """Settles the shortcuts for a run whose as-of knows this many bottom series."""
    large = config.shortcuts and bottom_series > LARGE
    vast = config.shortcuts and bottom_series > VAST
    named = config.model_fields_set

    fewer_windows = vast and "windows" not in config.backtest.model_fields_set
    cheaper_models = large and "models" not in named
    # A mean or a median needs every member's own forecast of every series.
    averages_all = bool({"mean", "median"} & set(config.combinations))
    fewer_residuals = cheaper_models and not _needs_long_past(config)

    skippable = []
    if config.shortcuts and "reconcilers" not in named:
        in_use = (config.publish.reconciler, config.update.reconciler)
        skippable = [name for name in ("mint", "structural") if name not in in_use]

    cut_intervals = []
    if large and "samples" not in named and not config.temporal:
        cut_intervals = [name for name, options in config.reconcilers.items() if not _states_limits(options)]

    return Shortcuts(
        windows=FEW_WINDOWS if fewer_windows else config.backtest.windows,
        fixed_windows=large and not config.backtest.step,
        largest_series=LARGEST if cheaper_models and not averages_all else None,
        residuals=max(2 * config.season, FEWEST_RESIDUALS) if fewer_residuals else None,
        only_combinations=cheaper_models,
        skipped_reconcilers=tuple(skippable) if vast else (),
        skip_slow_mint="mint" in skippable,
        cut_intervals=tuple(cut_intervals),
    )


def _needs_long_past(config: Config) -> bool:
    """Tells whether the config has a use for all the residuals or history that a run can keep."""
    if config.temporal or config.publish.model in config.models:
        return True
    return any(_learns_from_past(options) for options in config.reconcilers.values())


def _learns_from_past(options: Reconciler) -> bool:
    if isinstance(options, FlowRecOptions):
        return options.weights in tuple(FROM_RESIDUALS)
    return needs_past(options)


def _states_limits(options: Reconciler) -> bool:
    """Tells whether a reconciler has any limit besides that flows are not negative."""
    if not isinstance(options, FlowRecOptions):
        return False
    has_bound = options.lower not in (None, "auto", 0) or options.upper is not None
    return bool(has_bound or options.bounds or options.fixed or options.constraints)
