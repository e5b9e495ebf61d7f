"""CSV, with any usual delimiter, and with whatever a person or an export has put above the header."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, compress, islice
from typing import Any

from streams.engine.log import Label, Unusable
from streams.errors import InputError
from streams.ingest.files.rows import ColumnRows, normalised
from streams.model.records import RECORD_BYTES

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30
_NULLS = frozenset({"", "\\N", "NULL", "null"})  # as databases export them
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_TOO_MANY_CELLS = Unusable("too_many_cells", "the row has more cells than the header; quote cells with delimiters")


def delimited_rows(lines: Iterator[str], wanted: Collection[str], size: int) -> Iterator[ColumnRows]:
    """The header is the first line that names `wanted` columns."""
    csv.field_size_limit(max(csv.field_size_limit(), RECORD_BYTES))
    top, header_at, delimiter = _find_header(lines, wanted)
    reader = csv.reader(chain(top[header_at:], lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows: list[list[str]] = []
    first_line = header_at + 1
    try:
        table = _Table(next(reader), delimiter, wanted)
        while True:
            first_line = header_at + reader.line_num + 1
            rows = []
            rows.extend(islice(reader, size))
            if not rows:
                return
            is_a_line_each = header_at + reader.line_num + 1 - first_line == len(rows)
            numbers = range(first_line, first_line + len(rows)) if is_a_line_each else _starts(rows, first_line)[:-1]
            if not is_a_line_each:
                table.refuse_swallowed(rows, numbers)
            yield table.batch(rows, numbers)
    except csv.Error:
        line = _starts(rows, first_line)[-1]
        raise InputError(f"line {line} opens a quote that is not closed, or has a cell of many megabytes") from None


class _Table:
    def __init__(self, header: list[str], delimiter: str, wanted: Collection[str]) -> None:
        self._header = [name.replace("\ufeff", "").strip() for name in header]
        self._delimiter = delimiter
        self._names = self._header.copy()
        while self._names and not self._names[-1]:
            self._names.pop()
        forms = list(map(normalised, self._names))
        if twice := [name for name in wanted if forms.count(normalised(name)) > 1]:
            raise InputError(f"it has two columns named {twice[0]!r}")

    def batch(self, rows: list[list[str]], lines: Sequence[int]) -> ColumnRows:
        width, first_name = len(self._names), self._header[0]
        unusual = [
            index
            for index, cells in enumerate(rows)
            if len(cells) != width or not (first := cells[0].strip()) or first_name in first
        ]
        is_row = [True] * len(rows)
        for index in unusual:
            cells = [cell.replace("\ufeff", "").strip() for cell in rows[index]]
            # Files that were joined repeat their header, and one pasted from a chat ends with a fence.
            is_row[index] = any(cells) and cells not in (self._header, ["```"])
            rows[index] = (cells if any(cells[width:]) else cells[:width]) + [""] * (width - len(cells))
        settled: dict[int, Label] = {}
        if unusual:
            rows = list(compress(rows, is_row))
            lines = list(compress(lines, is_row))
            settled = {index: _TOO_MANY_CELLS for index, cells in enumerate(rows) if len(cells) > width}
        return ColumnRows(lines, self._names, partial(self._column, rows), settled, are_text=True)

    def refuse_swallowed(self, rows: list[list[str]], lines: Sequence[int]) -> None:
        """A quote that is never closed takes the following rows into one cell, where they would go uncounted."""
        delimiters = len(self._names) - 1
        for line, cells in zip(lines, rows, strict=True):
            for cell in cells:
                inner = cell.splitlines()[1:]
                if delimiters and inner[1:] and all(each.count(self._delimiter) == delimiters for each in inner[:-1]):
                    raise InputError(f"line {line} opens a quote that takes in the rows after it")

    def _column(self, rows: list[list[str]], name: str) -> Sequence[Any]:
        index = self._names.index(name)
        cells = [row[index].strip() for row in rows]
        return cells if _NULLS.isdisjoint(cells) else [None if cell in _NULLS else cell for cell in cells]


def _starts(rows: list[list[str]], first_line: int) -> list[int]:
    """The line on which each row begins, and then the next."""
    return list(accumulate((1 + len(_LINE_BREAK.findall(",".join(cells))) for cells in rows), initial=first_line))


def _find_header(lines: Iterator[str], wanted: Collection[str]) -> tuple[list[str], int, str]:
    """The lines that had to be read, which of them is the header, and the delimiter."""
    forms = set(map(normalised, wanted))
    top: list[str] = []
    delimiters = _DELIMITERS
    best_score = 0
    found = None
    for line in islice(lines, _HEADER_WITHIN):
        top.append(line)
        if stated := re.fullmatch(r'"?sep=([^\r\n"])"?[,;\t]*\s*', line, re.IGNORECASE):
            delimiters = stated[1]
        for delimiter in delimiters:
            cells = next(csv.reader([line[:RECORD_BYTES]], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
            score = len(forms.intersection(map(normalised, cells)))
            if score > best_score:
                best_score = score
                found = (len(top) - 1, delimiter)
        if best_score >= min(2, len(forms)):  # a title may happen to be one column's name, but hardly two
            break
    if found is None:
        raise InputError(
            f"it has no header with any of the columns {', '.join(wanted)} (it begins {''.join(top).strip()[:80]!r}); "
            "name its columns with --map FIELD=COLUMN"
        )
    return top, *found
