"""All that a run decides by the size of its data. It is settled once, at the start, and goes into the manifest."""

from dataclasses import dataclass

from flowrec.tasks.config.schema import Config
from flowrec.tasks.run import shortcuts
from flowrec.tasks.run.shortcuts import Shortcuts, choose_shortcuts

HEAVY = 4_000_000  # Beyond this many bottom series × periods, every step is worth sending to the workers.
RESIDUALS = 512  # Later steps see at most this many of each series' last residuals and periods.
FEWEST_RECENT_PERIODS = 64


@dataclass(frozen=True)
class Sizing:
    bottom_series: int
    periods: int
    heavy: bool  # All steps go to the workers, and not only fits and reconciliations.
    sample_in_turn: bool  # Only one cutoff is sampled at a time, as that takes more memory than any other step.
    recent_periods: int  # The steps after `prepare` see this much of the history.
    shortcuts: Shortcuts


def size_run(config: Config, bottom_series: int, periods: int) -> Sizing:
    chosen = choose_shortcuts(config, bottom_series)
    recent_periods = RESIDUALS
    if chosen.residuals:
        recent_periods = min(max(4 * config.horizon, 4 * config.season, FEWEST_RECENT_PERIODS), RESIDUALS)
    return Sizing(
        bottom_series=bottom_series,
        periods=periods,
        heavy=bottom_series * periods > HEAVY,
        sample_in_turn=bottom_series > shortcuts.VAST,
        recent_periods=recent_periods,
        shortcuts=chosen,
    )
