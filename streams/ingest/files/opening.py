"""Opens a file by what it holds, not by what it is called."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, NamedTuple

from streams.errors import InputError
from streams.ingest.encodings import detect_encoding, error_handler

_NOT_READABLE = {
    b"PK\3\4": "a zip archive or an Excel workbook; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save the sheet as CSV",
    b"Obj\1": "an Avro file; export it as CSV, JSON Lines or Parquet",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"%PDF": "a PDF",
}


class Opened(NamedTuple):
    kind: str
    """parquet, json or table."""
    binary: IO[bytes]
    lines: Iterator[str]


@contextmanager
def open_events(raw: io.BufferedReader) -> Iterator[Opened]:
    """Also words the errors that only show partway through."""
    try:
        binary = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        head = binary.peek(64)
        if head.startswith(b"PAR1"):
            yield Opened("parquet", binary, iter(()))
            return
        for magic, what in _NOT_READABLE.items():
            if head.startswith(magic):
                raise InputError(f"it is {what}")
        encoding = detect_encoding(head)
        lines = io.TextIOWrapper(binary, encoding, error_handler(encoding), newline="")
        leading = []
        for line in lines:
            leading.append(line)
            if line.strip() and not line.lstrip().startswith(("#", "//", "```")):
                break
        else:
            if not "".join(leading).strip():
                raise InputError("it is empty")
        yield Opened("json" if line.lstrip().startswith(("{", "[")) else "table", binary, chain(leading, lines))
    except UnicodeError:
        raise InputError("it starts as UTF-16 or UTF-32 text, but is damaged or cut short") from None
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("it is a gzip file that is damaged or cut short") from None
