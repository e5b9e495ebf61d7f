"""A file or a table to items, a chunk at a time, with its bad rows counted by reason."""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streams.engine.log import Unusable
from streams.errors import InputError
from streams.ingest.columns import Columns, Found, Parsed, with_subjects
from streams.ingest.expressions import from_json
from streams.ingest.files.checks import WholeFileChecks
from streams.ingest.files.dates import Dates, Undecided
from streams.ingest.files.delimited import delimited_rows
from streams.ingest.files.faults import BadRows
from streams.ingest.files.json import COMMENT_MARKS, line_rows, spread_rows
from streams.ingest.files.layout import Finder, Layout
from streams.ingest.files.opening import lines_in, rereadable, text_blocks, unpacked
from streams.ingest.files.rows import Rows
from streams.ingest.files.tables import parquet_rows, table_rows
from streams.ingest.items import make_reading
from streams.ingest.sources import presumed_subject
from streams.model.records import Records
from streams.model.time import MILLISECOND

__all__ = ["BadRows", "Chunk", "Layout", "read_file", "read_stream", "read_table"]

OnProgress = Callable[[float], None]

_CHUNK_ROWS = 4_000  # few enough to stay in the processor's cache from parsing to hashing


class Chunk(NamedTuple):
    """Offsets are row numbers, from 0."""

    columns: Columns
    parsed: Parsed
    lines: Sequence[int]


def read_file(path: Path, layout: Layout, bad: BadRows, on_progress: OnProgress) -> Iterator[Chunk]:
    """Every row. A file needs times, and at least one usable row. `-` is the whole of standard input."""
    try:
        with rereadable(path) as file:
            yield from _read_whole(partial(_file_rows, file, Finder(layout), on_progress), layout, bad)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_table(table: Any, layout: Layout, bad: BadRows) -> Iterator[Chunk]:
    """As `read_file`, for a pandas, Polars or Arrow table, or for dicts. Its lines are its rows, from 1."""
    return _read_whole(table_rows(table, _CHUNK_ROWS), layout, bad)


def read_stream(stream: io.BufferedReader, layout: Layout, bad: BadRows, now: Callable[[], int]) -> Iterator[Chunk]:
    """Each row as soon as it comes. One with no time happens now."""
    chunker = _Chunker(layout, bad)
    with unpacked(stream) as binary:
        for rows in _rows_in(binary, chunker.finder, lambda _: None, is_live=True):
            if rows.lines:
                yield chunker.read(rows, [rows], stamp_ms=now() // MILLISECOND)


def _read_whole(from_the_start: Callable[[], Iterator[Rows]], layout: Layout, bad: BadRows) -> Iterator[Chunk]:
    chunker = _Chunker(layout, bad)
    checks = WholeFileChecks(layout, chunker.finder, bad)
    for rows in from_the_start():
        if rows.lines:
            chunk = chunker.read(rows, from_the_start(), stamp_ms=-1)
            checks.add(rows, chunk.columns, chunk.parsed)
            yield chunk
    checks.finish()


class _Chunker:
    def __init__(self, layout: Layout, bad: BadRows) -> None:
        self.finder = Finder(layout)
        self._layout = layout
        self._bad = bad
        self._dates = Dates(layout.date_order)
        self._rows_read = 0

    def read(self, rows: Rows, all_rows: Iterator[Rows] | list[Rows], stamp_ms: int) -> Chunk:
        """`all_rows` are gone through only if a date could be read in two ways."""
        records = _as_records(rows, self._rows_read, stamp_ms)
        self._rows_read = records.end
        found = self.finder.find(records, rows)
        try:
            self._standardise_times(found)
        except Undecided:
            surveyor = Finder(self._layout)
            for each in all_rows:
                self._dates.survey(surveyor.find(_as_records(each, 0, -1), each).events.values.get("time", ()))
            self._dates.decide()
            self._standardise_times(found)
        found = with_subjects(found, lambda _: presumed_subject([self.finder.source], None))
        columns, parsed = make_reading(records, found, self._layout.placeholders)
        self._count_bad_rows(parsed, rows.lines, records.start)
        return Chunk(columns, parsed, rows.lines)

    def _standardise_times(self, found: Found) -> None:
        values = found.events.values
        if "time" in values and self.finder.source.time_format is None:
            values["time"] = self._dates.standardised(values["time"])

    def _count_bad_rows(self, parsed: Parsed, lines: Sequence[int], first_offset: int) -> None:
        labels, items = parsed
        is_bad = np.array([isinstance(label, Unusable) for label in labels], bool)[items["label"]]
        offsets, firsts = np.unique(items["offset"][is_bad], return_index=True)  # a row may hold several events
        for offset, code in zip(offsets.tolist(), items["label"][is_bad][firsts].tolist(), strict=True):
            label = labels[code]
            assert isinstance(label, Unusable)
            self._bad.add(label, lines[offset - first_offset])


def _as_records(rows: Rows, start: int, stamp_ms: int) -> Records:
    end = start + len(rows.lines)
    return Records("", 0, start, end, range(start, end), [stamp_ms] * len(rows.lines))


def _file_rows(path: Path, finder: Finder, on_progress: OnProgress) -> Iterator[Rows]:
    size = path.stat().st_size
    with path.open("rb") as raw, unpacked(raw) as binary:
        is_parquet = binary.peek(4).startswith(b"PAR1")
        for rows in _rows_in(binary, finder, on_progress, is_live=False):
            if not is_parquet:
                on_progress(min(raw.tell() / size, 1))
            yield rows


def _rows_in(binary: io.BufferedReader, finder: Finder, on_progress: OnProgress, *, is_live: bool) -> Iterator[Rows]:
    size = 1 if is_live else _CHUNK_ROWS
    if binary.peek(4).startswith(b"PAR1"):
        return parquet_rows(binary, size, on_progress)
    start, blocks = _first_line_of_data(text_blocks(binary, is_live=is_live))
    if not start.startswith(("{", "[")):
        return delimited_rows(lines_in(blocks), finder.header_names, size)
    is_whole = from_json(start) is not None
    arrays_are_rows = any(expression.indexes_the_top for expression in finder.source.compiled.values())
    if start == "{" or (start.startswith("[") and not (is_whole and arrays_are_rows)):
        return spread_rows(blocks, size)
    return line_rows(lines_in(blocks), size)


def _first_line_of_data(blocks: Iterator[str]) -> tuple[str, Iterator[str]]:
    """It may be only the start of a long line. Also gives all the blocks again."""
    head = ""
    lines: list[str] = []
    for block in blocks:
        head += block
        lines = [line for line in map(str.strip, head.splitlines()) if line and not line.startswith(COMMENT_MARKS)]
        if lines:
            break
    if not head.strip():
        raise InputError("it is empty")
    return lines[0] if lines else "", chain([head], blocks)
