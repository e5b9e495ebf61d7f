"""A file's rows to columns, with its bad rows counted by reason."""

import io
import logging
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streams.engine.log import Label, Subject, Unusable
from streams.errors import InputError
from streams.ingest.columns import FIELDS, Columns, Parsed, parse_columns
from streams.ingest.files.dates import Dates, Undecided
from streams.ingest.files.opening import Opened, open_events
from streams.ingest.files.rows import Row, json_rows, normalised, parquet_rows, table_rows
from streams.ingest.mapping import Source, mapped_columns
from streams.model.names import suggest
from streams.model.records import Records

log = logging.getLogger(__name__)

_CHUNK = 20_000
_LINES_KEPT = 5
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+\d\d")


@dataclass(frozen=True)
class Layout:
    """How to find the fields in a row: by `source`, or else by `columns`, where 'quoted' text is a constant."""

    columns: Mapping[str, str] = field(default_factory=dict)
    source: Source | None = None
    date_order: str | None = None

    @property
    def wanted(self) -> list[str]:
        if self.source:
            words = re.findall(r"""'[^']*'|`[^`]*`|"([^"]+)"|(\w+)""", " ".join(self.source.expressions.values()))
            return list(dict.fromkeys(quoted or bare for quoted, bare in words if quoted or bare))
        return [column for name in FIELDS if _constant(column := self.columns.get(name, name)) is None]


class Chunk(NamedTuple):
    """Offsets are row numbers, from 0."""

    columns: Columns
    parsed: Parsed
    lines: list[int]


class BadRows:
    def __init__(self) -> None:
        self.counts: Counter[Unusable] = Counter()
        self.lines: dict[Unusable, list[int]] = defaultdict(list)

    def add(self, cause: Unusable, line: int) -> None:
        self.counts[cause] += 1
        if len(self.lines[cause]) < _LINES_KEPT:
            self.lines[cause].append(line)

    def by_reason(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for cause, count in self.counts.items():
            totals[cause.reason] += count
        return dict(totals)

    def log(self) -> None:
        for line in self.describe():
            log.warning("%s", line)

    def describe(self, most: int = 20) -> list[str]:
        return [
            f"{count} rejected as {cause.reason}: {cause.detail} (line {', '.join(map(str, self.lines[cause]))}"
            f"{', …' if count > _LINES_KEPT else ''})"
            for cause, count in self.counts.most_common(most)
        ]


def read_file(path: Path, layout: Layout, bad: BadRows, on_progress: Callable[[float], None]) -> Iterator[Chunk]:
    """Every row. A file needs times, and at least one usable row. `-` is the whole of standard input."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            source = file if file.seekable() else io.BytesIO(file.read())
            yield from _read_whole(io.BufferedReader(source), layout, bad, on_progress)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_stream(stream: io.BufferedReader, layout: Layout, bad: BadRows, now: Callable[[], int]) -> Iterator[Chunk]:
    """Each row as soon as it comes. One with no time happens now."""
    dates = Dates(layout.date_order)
    with open_events(stream) as opened:
        for number, row in enumerate(_rows(opened, layout)):
            columns = _columns([row], layout, number, stamp=now() // 1000)
            try:
                yield _chunk([row], columns, dates, bad)
            except Undecided:
                dates.survey(columns.values["time"][0])
                dates.settle()
                yield _chunk([row], columns, dates, bad)


def _read_whole(
    raw: io.BufferedReader, layout: Layout, bad: BadRows, on_progress: Callable[[float], None]
) -> Iterator[Chunk]:
    size, dates = raw.seek(0, io.SEEK_END), Dates(layout.date_order)
    raw.seek(0)
    spans: list[int] = []
    held: list[tuple[list[Row], Columns]] = []  # from the first date that could be read two ways

    def ready(rows: list[Row], columns: Columns) -> Chunk:
        chunk = _chunk(rows, columns, dates, bad)
        labels, items = chunk.parsed
        times = items["time"][np.array([type(label) is Subject for label in labels], bool)[items["label"]]]
        spans.extend([int(times.min()), int(times.max())] if len(times) else [])
        return chunk

    with open_events(raw) as opened:
        rows, first = _rows(opened, layout), 0
        while some := list(islice(rows, _CHUNK)):
            held.append((some, _columns(some, layout, first, stamp=-1)))
            first += len(some)
            on_progress(min(raw.tell() / size, 1))
            if len(held) == 1:
                with suppress(Undecided):
                    yield ready(*held[0])
                    held.clear()
    if held:
        for value in (value for _, columns in held for value in columns.values.get("time", ())):
            dates.survey(value)
        dates.settle()
        yield from (ready(*each) for each in held)
    if not spans:
        hint = (
            "; name its columns with --map FIELD=COLUMN" if any("missing" in each.reason for each in bad.counts) else ""
        )
        raise InputError(f"it has no usable row{''.join(f': {line}' for line in bad.describe(1))}{hint}")
    dates.check_span(min(spans), max(spans))


def _rows(opened: Opened, layout: Layout) -> Iterator[Row]:
    if opened.kind == "parquet":
        return parquet_rows(opened.binary)
    if opened.kind == "table":
        return table_rows(opened.lines, layout.wanted)
    indexes = layout.source and any(re.match(r"\[\d", text) for text in layout.source.expressions.values())
    return json_rows(opened.lines, arrays_are_rows=bool(indexes))


def _columns(rows: list[Row], layout: Layout, first: int, stamp: int) -> Columns:
    documents, numbers = [document for _, document in rows], range(first, first + len(rows))
    settled: dict[int, Label] = {row: each for row, each in enumerate(documents) if type(each) is Unusable}
    if layout.source and layout.source.expressions:
        records = Records("", 0, numbers.start, numbers.stop, numbers, [stamp] * len(rows), [None] * len(rows))
        return mapped_columns(records, documents, settled, [layout.source])
    for row, document in enumerate(documents):
        if type(document) is not dict:
            settled.setdefault(row, Unusable("not_an_object", "the value is JSON, but not an object"))
            documents[row] = {}
    keys = {normalised(key): key for key in sorted({key for document in documents for key in document})}
    values: dict[str, Sequence[Any]] = {}
    for name in FIELDS:
        column = layout.columns.get(name, name)
        if (constant := _constant(column)) is not None:
            values[name] = [constant] * len(rows)
        elif key := keys.get(normalised(column)):
            values[name] = [document.get(column, document.get(key)) for document in documents]
        elif name in layout.columns and first == 0 and stamp < 0:
            hint = f"; for a constant, quote it: --map \"{name}='{column}'\""
            raise InputError(f"--map {name}: there is no column {column!r}{suggest(column, keys.values())}{hint}")
    return Columns(numbers, [stamp] * len(rows), values, None, settled)


def _chunk(rows: list[Row], columns: Columns, dates: Dates, bad: BadRows) -> Chunk:
    if "time" in columns.values:
        columns.values["time"] = list(map(dates.standard, columns.values["time"]))
    for name in ("id", "unit", "time"):
        for row, value in enumerate(columns.values.get(name, ())):
            if type(value) is float and value.is_integer() and abs(value) < 2**53:
                columns.values[name][row] = int(value)  # type: ignore[index]  # pandas writes 7.0 in a column with gaps
            elif type(value) is str and "E+" in value and _ROUNDED.fullmatch(value):
                columns.settled.setdefault(
                    row, Unusable("rounded", f"a spreadsheet has rounded `{name}`, as in 1.2E+17")
                )
    parsed = parse_columns(columns)
    first, lines = columns.offsets[0], [line for line, _ in rows]
    unusable = {index: label for index, label in enumerate(parsed.labels) if type(label) is Unusable}
    for label, offset in parsed.items[["label", "offset"]].tolist() if unusable else ():
        if label in unusable:
            bad.add(unusable[label], lines[offset - first])
    return Chunk(columns, parsed, lines)


def _constant(column: str) -> str | None:
    return column[1:-1] if len(column) > 2 and column[0] == column[-1] == "'" else None
