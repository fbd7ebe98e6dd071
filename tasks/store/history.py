"""The stored history, as numbered snapshots.

A history consists of *streams* of cells: "rows" for the history files, "aggregates" for the files of measured
aggregates, and one or more for each regressor. A stream is cut into *blocks* of periods, each a file. A *snapshot* is a
JSON file that lists the blocks, so a new day rewrites only the last block.

A long stream also has a stored index, so that a night can leave its earlier blocks unread.
"""

import json
import uuid
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from pathlib import PurePosixPath
from typing import Any, TypedDict

import numpy as np

from flowrec.calendar import Calendar
from flowrec.solvers.threads import map_in_threads
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import Cells, stacked
from flowrec.tasks.store.files import Store, StoreError, to_json
from flowrec.tasks.store.history_blocks import block_digest, read_blocks_cached, read_last_block_period, write_block
from flowrec.tasks.store.index import Index, read_index, read_last_indexed_period, write_index
from flowrec.tasks.store.versions import despite_pruning

BLOCK_PERIODS = 64  # periods in a block; period p is in block number p // BLOCK_PERIODS
MIN_INDEXED_CELLS = 1_000_000  # cells; a stream with fewer has no stored index, and is always read whole
REGRESSOR_PREFIX = "regressor:"


class Snapshot(TypedDict, total=False):
    """The content of a snapshot's file. A key whose value would be empty is left out, except `sources`."""

    calendar: dict[str, Any]  # the fields of a `Calendar`
    streams: dict[str, list[str]]  # each stream's block files, in order of time
    indexes: dict[str, str]  # each long stream's index file
    sources: dict[str, str]  # a digest of each input that was read
    # `History` explains the rest, the last two as `settled_files` and `clean_settings`.
    categories: dict[str, list[str]]
    totals: list[list[str]]
    settled: dict[str, str]
    clean: str


@dataclass(frozen=True)
class UnreadBlocks:
    """The first blocks of the stored stream "rows", which have not been read."""

    store: Store
    blocks: list[str]
    index: Index  # of these blocks alone

    def split_at(self, period: int) -> tuple["UnreadBlocks | None", list[str]]:
        """Returns what may stay unread, and the blocks that hold the rows from this period on.

        The period must not lie after the last of these blocks.
        """
        block_numbers = np.unique(self.index.periods // BLOCK_PERIODS)
        unread_count = int(np.searchsorted(block_numbers, period // BLOCK_PERIODS))
        if unread_count == 0:
            return None, self.blocks
        last_unread_period = block_numbers[unread_count] * BLOCK_PERIODS - 1
        unread = UnreadBlocks(self.store, self.blocks[:unread_count], self.index.until(last_unread_period))
        return unread, self.blocks[unread_count:]


@dataclass(frozen=True)
class History:
    """A history in memory, in order of time.

    Attributes:
        calendar: What the numbers of the periods mean.
        streams: The cells of each stream.
        prebuilt_index: The index of "rows" if the maker has it, as it must with unread blocks. Readers use `index`.
        categories: For each regressor that is not a number, the labels that its values stand for.
        totals: The keys of the series that were left out because they proved to be sums of others.
        settled_files: The input files that this history holds exactly as they are, with a digest of each.
        clean_settings: A digest of the settings under which the history was read without a remark, or "" if it had one.
        unread: The blocks that come before the cells of "rows". The keys of "rows" include their series.
    """

    calendar: Calendar
    streams: dict[str, Cells]
    prebuilt_index: Index | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    totals: list[list[str]] = field(default_factory=list)
    settled_files: dict[str, str] = field(default_factory=dict)
    clean_settings: str = ""
    unread: UnreadBlocks | None = None

    @property
    def first(self) -> int:
        """The first period that has a row, whether it has been read or not."""
        if self.unread:
            return int(self.unread.index.periods[0])
        return int(self.streams["rows"].period[0])

    @property
    def last(self) -> int:
        """The last period that has a row."""
        return int(self.streams["rows"].period[-1])

    @property
    def is_long(self) -> bool:
        """Whether the stream "rows" is long enough to be stored with an index."""
        return self.unread is not None or len(self.streams["rows"]) >= MIN_INDEXED_CELLS

    @cached_property
    def index(self) -> Index:
        """The index of "rows", unread blocks included. Building it hashes every value, so that waits for a need."""
        return self.prebuilt_index or Index.of(self.streams["rows"])

    @cached_property
    def indexes(self) -> dict[str, Index]:
        """The index of each stream."""
        return {name: self.index if name == "rows" else Index.of(cells) for name, cells in self.streams.items()}

    def read_back_to(self, period: int) -> "History":
        """Returns this history with all the rows from this period on in memory."""
        if self.unread is None or period > self.unread.index.periods[-1]:
            return self
        still_unread, blocks = self.unread.split_at(period)
        earlier_rows = read_blocks_cached(self.unread.store, self.calendar, *blocks)
        rows = stacked([earlier_rows, self.streams["rows"]])
        return replace(self, streams=self.streams | {"rows": rows}, unread=still_unread)


def regressor_stream(name: str, keys: list[str]) -> str:
    """Returns the name of the stream that holds this regressor's values by these key columns."""
    return REGRESSOR_PREFIX + json.dumps([name, *keys])


def regressor_of(stream: str) -> str | None:
    """Returns the name of the regressor that this stream holds, or None if it holds flows."""
    if not stream.startswith(REGRESSOR_PREFIX):
        return None
    return json.loads(stream.removeprefix(REGRESSOR_PREFIX))[0]


def stream_digests(config: Config, indexes: dict[str, Index], cutoff: int) -> list[str]:
    """Returns for each stream a digest of all that a run as of this cutoff may see of it."""
    digests = []
    for stream, index in indexes.items():
        known_in_advance = regressor_of(stream) in config.regressors.known
        last_visible = cutoff + config.horizon if known_in_advance else cutoff
        digests.append(index.digest(last_visible))
    return digests


def snapshot_file(number: int) -> str:
    return f"history/{number:08}.json"


def snapshot_numbers(store: Store) -> list[int]:
    """Lists the numbers of the stored snapshots."""
    stems = (name[len("history/") : -len(".json")] for name in store.list("history"))
    return [int(stem) for stem in stems if stem.isdigit()]


def latest_snapshot(store: Store) -> int:
    """Returns the number of the latest snapshot, or 0 if there is none."""
    return max(snapshot_numbers(store), default=0)


def read_snapshot(store: Store, number: int) -> Snapshot:
    return store.read_json(snapshot_file(number))


def files_of(snapshot: Mapping[str, Any]) -> list[str]:
    """Lists the block and index files that a `Snapshot` needs."""
    blocks = chain.from_iterable(snapshot["streams"].values())
    return [*blocks, *snapshot.get("indexes", {}).values()]


def write_history(store: Store, history: History, previous_number: int, sources: dict[str, str]) -> int | None:
    """Stores a history as the successor of the snapshot `previous_number`, which is 0 in an empty store.

    Returns the number of the snapshot that holds the history, which is the previous one if nothing has changed.
    Returns None if another run has stored a successor first.
    """
    try:
        previous = read_snapshot(store, previous_number) if previous_number else Snapshot(streams={})
    except StoreError:
        if latest_snapshot(store) > previous_number:  # it was overtaken, and has been pruned
            return None
        raise
    snapshot = _write_streams(_FileWriter(store, history.calendar, previous), history)
    if all(previous.get(key) == snapshot.get(key) for key in {*snapshot, "totals", "clean"}):
        return previous_number
    snapshot["sources"] = sources
    if history.settled_files:
        snapshot["settled"] = history.settled_files
    number = previous_number + 1
    return number if store.create(snapshot_file(number), to_json(snapshot)) else None


class _FileWriter:
    """Writes blocks and indexes, and returns the names of their files.

    A file of the previous snapshot is taken over if it has the same content. Any other gets a name that was never used,
    so `prune` cannot take a new file for an old one with the same content.
    """

    def __init__(self, store: Store, calendar: Calendar, previous: Snapshot) -> None:
        self._store = store
        self._calendar = calendar
        self._files_by_digest = {PurePosixPath(name).stem.partition("-")[0]: name for name in files_of(previous)}

    def write_blocks(self, cells: Cells) -> list[str]:
        block_numbers = np.arange(cells.period[0] // BLOCK_PERIODS, cells.period[-1] // BLOCK_PERIODS + 2)
        boundaries = np.searchsorted(cells.period, block_numbers * BLOCK_PERIODS)
        block_rows = [slice(start, end) for start, end in pairwise(boundaries) if end > start]
        return map_in_threads(
            lambda rows: self._write_block(cells.only(rows)), block_rows, threaded=len(cells) >= MIN_INDEXED_CELLS
        )

    def write_index(self, index: Index) -> str:
        return self._write_if_new(index.digest(index.periods[-1]), partial(write_index, index=index))

    def _write_block(self, cells: Cells) -> str:
        return self._write_if_new(block_digest(cells), partial(write_block, cells=cells, calendar=self._calendar))

    def _write_if_new(self, content_digest: str, write: Callable[[Store, str], None]) -> str:
        if content_digest in self._files_by_digest:
            return self._files_by_digest[content_digest]
        name = f"history/blocks/{content_digest}-{uuid.uuid4().hex[:8]}.parquet"
        write(self._store, name)
        return name


def _write_streams(writer: _FileWriter, history: History) -> Snapshot:
    """Writes the blocks and indexes, and returns their snapshot, without `sources` and `settled`."""
    snapshot = Snapshot(calendar=asdict(history.calendar), streams={})
    if history.categories:
        snapshot["categories"] = history.categories
    if history.totals:
        snapshot["totals"] = history.totals
    for stream, cells in history.streams.items():
        unread_blocks = history.unread.blocks if history.unread and stream == "rows" else []
        snapshot["streams"][stream] = unread_blocks + writer.write_blocks(cells)
        if unread_blocks or len(cells) >= MIN_INDEXED_CELLS:
            snapshot.setdefault("indexes", {})[stream] = writer.write_index(history.indexes[stream])
    if history.is_long and history.clean_settings:
        snapshot["clean"] = history.clean_settings
    return snapshot


def read_history(store: Store, number: int, last: int | None = None) -> History:
    """Reads the history of a snapshot.

    If `last` is given and "rows" has a stored index, only the blocks that hold its `last` last periods are read.
    """
    snapshot = read_snapshot(store, number)
    calendar = Calendar(**snapshot["calendar"])
    blocks = dict(snapshot["streams"])
    index_file = snapshot.get("indexes", {}).get("rows")
    index = None
    unread = None
    if last and index_file:
        index = read_index(store, index_file)
        unread, blocks["rows"] = UnreadBlocks(store, blocks["rows"], index).split_at(index.periods[-1] + 1 - last)
    streams = {stream: read_blocks_cached(store, calendar, *names) for stream, names in blocks.items()}
    if unread and index:
        streams["rows"] = _with_all_keys(streams["rows"], index)
    return History(
        calendar,
        streams,
        index,
        categories=snapshot.get("categories", {}),
        totals=snapshot.get("totals", []),
        settled_files=snapshot.get("settled", {}),
        clean_settings=snapshot.get("clean", ""),
        unread=unread,
    )


def _with_all_keys(cells: Cells, index: Index) -> Cells:
    """Numbers the cells' series as the index does, which also lists the series that only unread blocks have."""
    renumbering = index.find(cells.keys).astype(np.int32)
    return Cells(index.keys, renumbering[cells.series], cells.period, cells.value)


def read_latest(store: Store, last: int | None = None) -> tuple[int, History | None]:
    """Returns the latest snapshot's number and history, or 0 and None. `read_history` explains `last`."""

    def read() -> tuple[int, History | None]:
        number = latest_snapshot(store)
        history = read_history(store, number, last) if number else None
        return number, history

    return despite_pruning(store, read)


def last_stored_period(store: Store) -> int:
    """Returns the last period of the latest history, without reading its values."""

    def read() -> int:
        snapshot = read_snapshot(store, latest_snapshot(store))
        index_file = snapshot.get("indexes", {}).get("rows")
        if index_file:
            return read_last_indexed_period(store, index_file)
        return read_last_block_period(store, Calendar(**snapshot["calendar"]), snapshot["streams"]["rows"][-1])

    return despite_pruning(store, read)
