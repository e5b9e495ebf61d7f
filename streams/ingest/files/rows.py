"""The rows of a CSV, JSON or Parquet file, each as a document with its line number."""

import csv
import io
import json
import math
import re
import uuid
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

import msgspec

from streams.engine.log import Unusable
from streams.errors import InputError

Row = tuple[int, Any]
"""A line number, and a document or an `Unusable`."""

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30
_NULLS = {"", "\\N", "NULL", "null"}  # as databases export them


def normalised(name: str) -> str:
    """A column's name, without the case and spacing that exports change."""
    return re.sub(r"[\s_]+", "_", name.replace("\ufeff", "").strip().casefold())


def table_rows(lines: Iterator[str], wanted: Collection[str]) -> Iterator[Row]:
    """The header is the first line that names `wanted` columns. Those are keyed as `wanted` spells them."""
    csv.field_size_limit(1 << 30)
    spelling = {normalised(name): name for name in wanted}
    top, header_at, delimiter = _find_header(lines, spelling)
    reader = csv.reader(chain(top[header_at:], lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    written = next(reader)
    header = [spelling.get(normalised(name), name.strip()) for name in written]
    while not header[-1]:
        header.pop()
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise InputError(f"it has two columns named {twice[0]!r}")
    last_line = header_at + reader.line_num
    for cells in reader:
        line, last_line = last_line + 1, header_at + reader.line_num
        stripped = [cell.strip() for cell in cells]
        if not any(stripped) or cells == written:
            continue
        if last_line > line:
            _refuse_if_swallowed(cells, delimiter, len(header), line)
        if any(stripped[len(header) :]):
            yield (
                line,
                Unusable("too_many_cells", "the row has more cells than the header; quote cells with delimiters"),
            )
        else:
            yield line, {name: None if cell in _NULLS else cell for name, cell in zip(header, stripped, strict=False)}


def _refuse_if_swallowed(cells: list[str], delimiter: str, columns: int, line: int) -> None:
    """A quote that is never closed takes the following rows into one cell, where they would go uncounted."""
    for cell in cells:
        inner = cell.splitlines()[1:]
        if len(inner) > 1 and columns > 1 and all(each.count(delimiter) == columns - 1 for each in inner[:-1]):
            raise InputError(f"line {line} opens a quote that takes in the rows after it")


def _find_header(lines: Iterator[str], wanted: Collection[str]) -> tuple[list[str], int, str]:
    """The lines that had to be read, which of them is the header, and the delimiter."""
    top, delimiters, best, found = [], _DELIMITERS, 0, None
    for line in islice(lines, _HEADER_WITHIN):
        top.append(line)
        if stated := re.fullmatch(r'"?sep=(.)"?[,;\t]*\s*', line, re.IGNORECASE):
            delimiters = stated[1]
        for delimiter in delimiters:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            score = len({normalised(cell) for cell in cells}.intersection(wanted))
            if score > best:
                best, found = score, (len(top) - 1, delimiter)
        if best >= min(2, len(wanted)):  # a title may happen to be one column's name, but hardly two
            break
    if found is None:
        raise InputError(
            f"it has no header with any of the columns {', '.join(wanted)} (it begins {''.join(top).strip()[:80]!r}); "
            "name its columns with --map FIELD=COLUMN"
        )
    return top, *found


def json_rows(lines: Iterator[str], *, arrays_are_rows: bool) -> Iterator[Row]:
    """JSON Lines, one array, or documents that are each spread over several lines."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    first = next(numbered)
    start = first[1].strip()
    if start in ("{", "[") or (start.startswith("[") and not (arrays_are_rows and _is_json(start))):
        yield from _spread_rows("".join(chain(["\n" * (first[0] - 1), first[1]], lines)))
        return
    for number, line in chain([first], numbered):
        try:
            yield number, msgspec.json.decode(line.lstrip("\ufeff"))
        except (msgspec.DecodeError, ValueError, RecursionError):
            yield number, Unusable("not_json", "the line is not valid JSON")


def _spread_rows(text: str) -> Iterator[Row]:
    decoder, at, line, counted_to = json.JSONDecoder(), 0, 1, 0
    between = re.compile(r"[\s,]*")
    in_array = False
    while (at := between.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if text[at] == "[]"[in_array]:
            at, in_array = at + 1, not in_array
            continue
        line, counted_to = line + text.count("\n", counted_to, at), at
        try:
            document, at = decoder.raw_decode(text, at)
            yield line, msgspec.json.decode(text[counted_to:at]) if "\\u" in text[counted_to:at] else document
        except (ValueError, RecursionError, msgspec.DecodeError):
            raise InputError(f"the JSON that begins on line {line} is not valid") from None
    if in_array:
        raise InputError("its JSON array is cut short")


def _is_json(text: str) -> bool:
    try:
        msgspec.json.decode(text)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return False
    return True


def parquet_rows(file: IO[bytes]) -> Iterator[Row]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("reading Parquet needs pyarrow: install armwatch[parquet]") from None
    try:
        number = 0
        for batch in pyarrow.parquet.ParquetFile(file if file.seekable() else io.BytesIO(file.read())).iter_batches():
            columns = [_plain_values(column, pyarrow) for column in batch.columns]
            for values in zip(*columns, strict=True):
                number += 1
                yield number, dict(zip(batch.schema.names, values, strict=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is a Parquet file that cannot be read: {error}") from None


def _plain_values(column: Any, pyarrow: Any) -> list[Any]:
    """What JSON would hold."""
    if pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_date(column.type):
        times = column.cast(pyarrow.timestamp("us"), safe=False)
        return [None if each is None else f"{each.isoformat()}Z" for each in times.to_pylist()]
    if pyarrow.types.is_map(column.type):
        return [None if each is None else dict(each) for each in column.to_pylist()]
    return [_plain(each) for each in column.to_pylist()]


def _plain(value: object) -> object:
    if isinstance(value, float | Decimal):
        # pandas keeps whole numbers as floats wherever a column has gaps.
        number = float(value)
        return None if math.isnan(number) else int(value) if number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value) if isinstance(value, uuid.UUID) else value
