"""Lays the files of a stream over each other, and then over the stored history.

New times are appended and changed values replace the stored ones, so reading a file again changes nothing.
"""

from copy import deepcopy
from dataclasses import replace

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import ID, Cells, overlay
from flowrec.tasks.ingest.history.completeness import without_future_zeros
from flowrec.tasks.ingest.history.empty_labels import check_empty_labels
from flowrec.tasks.ingest.history.late_rows import require_no_late_rows
from flowrec.tasks.ingest.history.overlaps import combine_files
from flowrec.tasks.ingest.history.roll_up import roll_up
from flowrec.tasks.ingest.history.spellings import apply_respellings, choose_spellings
from flowrec.tasks.ingest.history.stream_files import StreamFiles
from flowrec.tasks.ingest.history.totals import totals_among_keys
from flowrec.tasks.ingest.history.unchanged_files import settings_digest
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.history import History, UnreadBlocks


def ensure_compatible(config: Config, stored: History) -> History:
    """Refuses a stored history with other periods or keys than the config's. Else it gets the config's calendar."""
    stored_calendar = stored.calendar
    calendar = Calendar(config.freq, config.timezone, stored_calendar.phase)
    # Periods below a day are stored in UTC if there is a zone, and as the clock showed them if there is none.
    gains_zone = stored_calendar.unit == "second" and config.timezone and not stored_calendar.timezone
    stored_keys = list(stored.streams["rows"].keys)
    if gains_zone or not calendar.has_frequency_of(stored_calendar):
        zone = f"`timezone: {stored_calendar.timezone}`" if stored_calendar.timezone else "no `timezone`"
        difference = f"`freq: {stored_calendar.freq}` and {zone}"
    elif stored_keys != (config.network.keys or [ID]):
        difference = f"series named by {quote_some(stored_keys)}"
    else:
        return replace(stored, calendar=replace(calendar, timezone=config.timezone or stored_calendar.timezone))
    raise InputError(f"the store holds history with {difference}, unlike this config; set `store` to a new folder")


def combine_stream(reading: Reading, files: StreamFiles) -> Cells:
    """Lays a stream's files over each other, and sums them into periods if the config says `roll_up`."""
    cells = combine_files(reading, files)
    if reading.config.history.roll_up:
        cells = roll_up(reading, cells.observed(), files.calendar, files.pattern)
    return reading.without_partial_start(files.pattern, cells)


def lay_over_stored(reading: Reading, files: StreamFiles, stored: History | None) -> tuple[Cells, UnreadBlocks | None]:
    """Lays the files of `history.file` over the stored rows. Returns the rows, and the blocks before them if any.

    A long history's earlier blocks stay unread if it was stored with no remark, under the same settings, and the new
    files draw none either. Otherwise the whole history is judged again.
    """
    if stored is None:
        return _lay_over(reading, files, None), None
    if stored.unread and stored.clean_settings and stored.clean_settings == settings_digest(reading):
        first_period = min(file.cells.period[0] for file in files.contents if len(file.cells))
        stored = stored.read_back_to(first_period)
        if stored.unread:
            cells = _lay_over_if_clean(reading, files, stored.streams["rows"])
            if cells:
                return cells, stored.unread
    return _lay_over(reading, files, stored.read_back_to(stored.first).streams["rows"]), None


def _lay_over_if_clean(reading: Reading, files: StreamFiles, recent_cells: Cells) -> Cells | None:
    """Tries `_lay_over` on copies. If that finds anything unusual, it returns None and leaves no trace."""
    respellings = deepcopy(reading.respellings)
    trial = replace(reading, notes=[], omissions=[], warnings=[], proven_totals=[], respellings=respellings)
    trial_files = replace(files)
    try:
        cells = _lay_over(trial, trial_files, recent_cells)
    except InputError:
        return None
    if not cells or trial.remark_count or trial.proven_totals or trial.respellings or trial_files.ends_in_future:
        return None
    reading.changes = trial.changes
    reading.notes += trial.notes
    return cells


def _lay_over(reading: Reading, files: StreamFiles, stored_cells: Cells | None) -> Cells:
    """Returns the new history, and sets `reading.changes`. It empties `files.contents`.

    Under `history.replace` the stored cells are no part of the result, and only serve to count the changes.
    """
    config = reading.config
    replacing = config.history.replace

    _unify_spellings(reading, files, None if replacing else stored_cells)
    new_cells = combine_stream(reading, files)
    if stored_cells:
        stored_cells = apply_respellings(reading, stored_cells)
    if stored_cells and not replacing:
        require_no_late_rows(config, files, new_cells, stored_cells)
    files.contents = []  # they are as large as the history

    all_cells, corrected_count = overlay([stored_cells, new_cells] if stored_cells else [new_cells])
    history = (new_cells if replacing else all_cells).observed()
    history = without_future_zeros(reading, files.calendar, history)
    files.ends_in_future = new_cells.period[-1] > history.period[-1]
    if config.network.keys:  # series with ids were checked file by file, against the given structure
        is_total = totals_among_keys(reading, history, files.listed_keys)
        if is_total.any():
            history = history.only(~is_total[history.series]).observed()
        check_empty_labels(reading, history, files.empty_label_places)

    stored_count = len(stored_cells) if stored_cells else 0
    if replacing:
        cell_count = len(all_cells.observed())
        withdrawn_count = cell_count - len(new_cells.observed())
        reading.changes = f"{_changes(cell_count - stored_count, corrected_count)}, {withdrawn_count:,} withdrawn"
    else:
        reading.changes = _changes(len(history) - stored_count, corrected_count)
        if history.period[-1] > new_cells.period[-1]:
            reading.omit(
                f"the files end before the stored history does, at {files.calendar.text(history.period[-1])}; "
                "if that time was a mistake, set `history.replace`"
            )
    return history


def _unify_spellings(reading: Reading, files: StreamFiles, stored_cells: Cells | None) -> None:
    """Chooses a spelling for each label, with the stored one first in line, and applies the choice to the files."""
    layers = [file.cells for file in files.contents]
    if stored_cells:
        layers.insert(0, stored_cells)
    choose_spellings(reading, layers)
    files.contents = [replace(file, cells=apply_respellings(reading, file.cells)) for file in files.contents]


def _changes(growth: int, corrected_count: int) -> str:
    return f"{max(growth, 0):,} new values, {corrected_count:,} corrected"
