"""Where the backtest's windows lie. A window is an earlier cutoff, whose forecast can be compared with what flowed."""

from flowrec.calendar import DAY, Calendar
from flowrec.tasks.config.schema import Config
from flowrec.tasks.run.shortcuts import Shortcuts

FEWEST_TRAINING_PERIODS = 3


def backtest_cutoffs(config: Config, shortcuts: Shortcuts, calendar: Calendar, first: int, cutoff: int) -> list[int]:
    """Lists the windows' cutoffs for a history from `first` to `cutoff`, oldest first.

    Each window trains on at least two seasons and a third of the history. If the history is too short for that, the
    windows overlap, unless `backtest.step` is given, and after that there are fewer.
    """
    wanted = shortcuts.windows
    training_periods = max(2 * config.season, (cutoff - first + 1) // 3, FEWEST_TRAINING_PERIODS)
    earliest = first + training_periods - 1
    latest = cutoff - config.horizon
    room = latest - earliest
    if not wanted or room < 0:
        return []

    widest_step = room // max(wanted - 1, 1)
    step = config.backtest.step or max(min(config.horizon, widest_step), 1)
    if on_fixed_dates(config, shortcuts, calendar) and step == config.horizon:
        # Going back by whole days keeps the run's own time of day.
        day = periods_in_day(calendar)
        days_past_fixed_date = latest // day % (step // day)
        shift = days_past_fixed_date * day
        if room - shift >= step * (wanted - 1):
            latest -= shift
    count = min(wanted, room // step + 1)
    return [latest - step * steps_back for steps_back in reversed(range(count))]


def on_fixed_dates(config: Config, shortcuts: Shortcuts, calendar: Calendar) -> bool:
    """Tells whether the windows lie on every n-th day, where n is the horizon in days.

    That is of use only where the cutoff moves every night. With a horizon of one day, nights share windows anyway.
    """
    moves_nightly = calendar.unit in ("second", "weekday") or (calendar.unit == "day" and calendar.step == 1)
    day = periods_in_day(calendar)
    several_whole_days = config.horizon > day and config.horizon % day == 0
    return shortcuts.fixed_windows and moves_nightly and several_whole_days


def periods_in_day(calendar: Calendar) -> int:
    return max(DAY // calendar.step, 1) if calendar.unit == "second" else 1
