"""Turns the guesses about a history file into the text of a config, with a comment on each guess."""

import json
import re
import time
from collections.abc import Iterator
from typing import NamedTuple

from flowrec.calendar import DAY, Calendar
from flowrec.errors import quote_some
from flowrec.tasks.ingest.guessing import Guess

MATRIX_FILE = "matrix.csv"
SETTING_WIDTH = 42  # the comments line up after this many characters
MAX_OTHER_VALUES = 3  # other columns that a comment offers as the one to forecast
OLD_HISTORY_SECONDS = 400 * DAY  # a history that ended longer ago is taken for a sample, and not for live data
MIN_SEASONS = 2  # a history with fewer seasons gets no season
HISTORY_PER_HORIZON = 4  # the history is at least this many times as long as the horizon
# Text that YAML reads as text without quotes: a word or a relative path, but none of its own words.
NEEDS_NO_QUOTES = re.compile(r"(?!(?i:null|true|false)$)([^\W\d]|\.\./)[\w./-]*")


class Line(NamedTuple):
    setting: str
    comment: str = ""

    def __str__(self) -> str:
        if not self.comment:
            return self.setting
        one_line_comment = " ".join(self.comment.split())  # it may quote a column's name that has a line break
        return f"{self.setting:{SETTING_WIDTH}}  # {one_line_comment}"


def config_text(guessed: Guess, history_file: str, project_name: str) -> str:
    """Writes the config. `history_file` is a path from the config's folder."""
    lines = [
        Line("# Guesses to read and mend. Paths are relative to this file; docs/config.md has every key."),
        Line(f"name: {_yaml(project_name or 'flowrec')}"),
        *_history_lines(guessed, history_file),
        *_network_lines(guessed),
        *_time_lines(guessed),
        *_suggestion_lines(guessed),
    ]
    return "".join(f"{line}\n" for line in lines)


def _history_lines(guessed: Guess, history_file: str) -> Iterator[Line]:
    yield Line("history:")
    yield Line(f"  file: {_yaml(history_file)}", "or a glob such as drops/*.csv")
    if guessed.time:
        yield Line(f"  time: {_yaml(guessed.time)}")
    if guessed.value:
        comment = "what is forecast"
        if guessed.other_values:
            comment += f"; or perhaps {quote_some(guessed.other_values, MAX_OTHER_VALUES)}"
        yield Line(f"  value: {_yaml(guessed.value)}", comment)
    if guessed.roll_up:
        yield Line("  roll_up: true", "the rows have times of day, and are summed into days")
    if guessed.series and guessed.unused:
        yield Line("  unknown: ignore", "the other columns")


def _network_lines(guessed: Guess) -> Iterator[Line]:
    yield Line("network:")
    if guessed.series:
        yield Line(f"  matrix: {MATRIX_FILE}", "a series for each column, and their total; add rows for groups")
    elif guessed.route:
        yield Line(f"  columns: {_yaml(guessed.route)}", "each row's path, from its start to its end")
    else:
        yield Line("  groups:", "the levels to sum by; the total is implied")
        for level in guessed.groups:
            yield Line(f"    - {_yaml(level)}")
    if guessed.unused:
        yield Line(f"  # Not used: {quote_some(guessed.unused)}")


def _time_lines(guessed: Guess) -> Iterator[Line]:
    """Gives the usual season and horizon of the frequency, as far as the history is long enough for them."""
    calendar = Calendar(guessed.freq)
    usual_season = _usual_season(calendar)
    season = usual_season if guessed.periods >= MIN_SEASONS * usual_season else 1
    longest_horizon = max(guessed.periods // HISTORY_PER_HORIZON, 1)
    horizon = min(_usual_horizon(calendar), longest_horizon)
    yield Line(f"freq: {_yaml(guessed.freq)}", "from the spacing of the times")
    yield Line(f"season: {season}", "periods until the pattern repeats")
    yield Line(f"horizon: {horizon}", "periods to forecast")
    yield Line("levels: [80, 95]", "intervals")
    if guessed.last and guessed.last < time.time() - OLD_HISTORY_SECONDS:
        yield Line("stale: {after: 100000}", "this history ended long ago; remove the line for live data")


def _suggestion_lines(guessed: Guess) -> Iterator[Line]:
    """Gives settings that are commented out, for the user to turn on."""
    has_dates = guessed.freq != 1  # the frequency 1 stands for times that are plain numbers
    if has_dates:
        yield Line("# holidays: US", "if the flows follow public holidays; or a region such as DE-BY")
    if guessed.regressor_candidates:
        yield Line(
            f"# regressors: {{known: {_yaml(guessed.regressor_candidates)}}}",
            "if the file also has their future values",
        )
    yield Line("# deliver: [{file: plan.xlsx}]", "written after each new forecast")


def _usual_season(calendar: Calendar) -> int:
    """Counts the periods of a day if they are shorter than that, of a week if they are days, and else of a year."""
    step = calendar.step
    periods_by_unit = {
        "second": DAY // step,
        "day": 7 if step == 1 else 52 * 7 // step,
        "weekday": 5,
        "month": 12 // step,
        "step": 1,
    }
    return max(periods_by_unit[calendar.unit], 1)


def _usual_horizon(calendar: Calendar) -> int:
    """Counts the periods that are commonly forecast at this frequency."""
    if calendar.unit == "second":
        return _usual_season(calendar)  # one day
    if calendar.unit == "day":
        return 14 if calendar.step == 1 else 8  # two weeks of days, or eight weeks
    if calendar.unit == "weekday":
        return 10  # two working weeks
    return max(_usual_season(calendar), 3)  # a year, and three periods at least


def _yaml(value: str | int | list[str]) -> str:
    """Writes a value as YAML on one line, with quotes only where they are needed."""
    if isinstance(value, list):
        return f"[{', '.join(_yaml(member) for member in value)}]"
    if NEEDS_NO_QUOTES.fullmatch(str(value)):
        return str(value)
    return json.dumps(value, ensure_ascii=False)
