"""Matches the ids in a history file with the series of the structure.

With a paths file that has `p1`, the history may say `path:p1`, `p1` or, with a warning, `P1`. All become `path:p1`.
An id that the structure lacks is left out if its series is a total of others. Any other is refused, unless the config
says `history.unknown: ignore`.
"""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError, quote_some
from flowrec.structure import Structure, id_index
from flowrec.tasks.ingest.formats.cells import ID, Cells
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.series import suggest_id
from flowrec.tasks.ingest.formats.spellings import ids_by_other_spelling
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.history.entries import Entries
from flowrec.tasks.ingest.history.file_cells import FileCells
from flowrec.tasks.ingest.history.stream_files import Stream
from flowrec.tasks.ingest.history.totals import totals_among_unlisted
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.prepare.structure import structure_at


def with_structure_ids(reading: Reading, table: Table, file_cells: FileCells, stream: Stream) -> Cells:
    """Returns the file's cells under the full ids of their series, without those that the structure lacks."""
    entries = file_cells.entries
    structure = reading.structure if stream == "aggregates" else reading.given_structure
    if structure is None:  # it could not be read, which is a problem already
        return file_cells.cells
    _require_numbers_for_listed_series(table, entries, structure)
    cells = _mend_spellings(reading, table, file_cells.cells, structure)

    # `rows` has the structure's row for each of the file's series, or -1.
    if stream == "aggregates":
        rows = structure.find(cells.keys[ID])
        rows[rows >= structure.n_aggregates] = -1
    else:
        structure, rows = structure_at(reading.config, structure, cells.keys, reading.timeline, reading.costs)
    is_listed = rows >= 0
    is_unknown = ~is_listed
    if is_unknown.any() and stream == "rows":
        is_unknown &= ~totals_among_unlisted(reading, cells, entries.file_order, structure, rows)

    if is_unknown.any():
        _require_no_empty_id(table, entries, cells, is_unknown)
        unknown_ids = cells.keys[ID][is_unknown].tolist()
        if reading.config.history.unknown == "error" or not is_listed.any():
            cause = _describe_unknown(unknown_ids, structure, stream)
            if set(unknown_ids) <= set(table.header):
                raise InputError(f"{table.name}, header: {cause}")
            table.refuse(entries.rows_of(is_unknown), cause)
        table.omit(f"{len(unknown_ids):,} series that the structure lacks are ignored: {quote_some(unknown_ids, 3)}")
    if not is_listed.all():
        cells = cells.only(is_listed[cells.series])
    return _with_full_ids(table, cells, structure, rows[is_listed])


def _require_numbers_for_listed_series(table: Table, entries: Entries, structure: Structure) -> None:
    """Refuses a column that was left out as text, such as one full of `tbd`, if it is named like a series."""
    for name in entries.text_columns:
        if structure.find([name])[0] >= 0:
            read_numbers(table, [table.require(name)])  # this raises, and names the first word


def _mend_spellings(reading: Reading, table: Table, cells: Cells, structure: Structure) -> Cells:
    """Reads `nk` as the structure's `NK`, or `7` as its `007`. The keys may then be out of order."""
    mode = reading.config.history.spellings
    ids = cells.keys[ID]
    if mode == "keep" or (structure.find(ids) >= 0).all():
        return cells
    accepted_ids = [*structure.ids, *(full_id.removeprefix("path:") for full_id in structure.ids)]
    respellings = ids_by_other_spelling(ids.tolist(), accepted_ids)
    if not respellings:
        return cells
    message = f"{quote_some(respellings, 3)} is read as {quote_some(respellings.values(), 3)}"
    if mode == "merge":
        table.note(message)
    else:
        table.warn(message)
    reading.respellings.setdefault(ID, {}).update(respellings)
    mended_ids = [respellings.get(label, label) for label in ids]
    return replace(cells, keys=cells.keys.assign(**{ID: mended_ids}))


def _require_no_empty_id(table: Table, entries: Entries, cells: Cells, is_unknown: Mask) -> None:
    """Refuses rows with no id, unless they proved to be a total. Even `history.unknown: ignore` does not pass them."""
    is_empty = (cells.keys[ID] == "").to_numpy()
    if (is_empty & is_unknown).any():
        table.refuse(entries.rows_of(is_empty), "the id is empty")


def _describe_unknown(unknown_ids: list[str], structure: Structure, stream: Stream) -> str:
    kind = "aggregate" if stream == "aggregates" else "series"
    cause = f"the structure has no {kind} {quote_some(unknown_ids)}"
    suggestion = suggest_id(unknown_ids[0], structure)
    if suggestion:
        return f"{cause}{suggestion} Add it, or set `history.unknown: ignore`"
    return f"{cause}; add it, or set `history.unknown: ignore`"


def _with_full_ids(table: Table, cells: Cells, structure: Structure, rows: Ints) -> Cells:
    """Gives each series the id of its row in the structure. `rows` is `(series,)`.

    A path that an event created may have the route, and so the row, of another path. It keeps the name it came with.
    """
    ids = cells.keys[ID]
    as_path_ids = ("path:" + ids.str.removeprefix("path:")).to_numpy()
    full_ids = np.where(structure.find(ids) == rows, id_index(structure)[rows], as_path_ids)
    keys = cells.keys.assign(**{ID: full_ids})
    is_repeated = keys[ID].duplicated(keep=False)
    if is_repeated.any():
        raise InputError(f"{table.name}: {quote_some(ids[is_repeated])} name one series in two ways; use one spelling")
    return replace(cells, keys=keys).sorted()
