"""What an analysis keeps on disk, so that its memory does not grow with its input. All of it goes with the process."""

import pickle
import sqlite3
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Generic, TypeVar

from streams.engine.storage.rows import Changes
from streams.errors import Failure

Piece = TypeVar("Piece")

_CACHE_KB = 32_768


class ScratchStore:
    """A shard's rows. SQLite keeps a database with no name in its cache, and in a temporary file once that is full."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.executescript(
            f"""
            PRAGMA page_size = 16384; PRAGMA cache_size = -{_CACHE_KB}; PRAGMA journal_mode = OFF;
            PRAGMA secure_delete = OFF; CREATE TABLE rows (key BLOB PRIMARY KEY, value BLOB);
            """
        )

    def get(self, key: bytes) -> bytes | None:
        with _on_disk():
            found = self._database.execute("SELECT value FROM rows WHERE key = ?", [key]).fetchone()
        return None if found is None else found[0]

    def keys(self, prefix: bytes) -> Iterator[bytes]:
        for (key,) in self._database.execute("SELECT key FROM rows WHERE key >= ? ORDER BY key", [prefix]):
            if not key.startswith(prefix):
                return
            yield key

    def write(self, changes: Changes) -> None:
        deleted = [(key,) for key, value in changes.items() if value is None]
        written = [(key, value) for key, value in changes.items() if value is not None]
        with _on_disk(), self._database:
            self._database.executemany("DELETE FROM rows WHERE key = ?", deleted)
            self._database.executemany("REPLACE INTO rows VALUES (?, ?)", written)

    def close(self) -> None:
        self._database.close()


class Spool(Generic[Piece]):
    """A list on disk: append all of it, and then read it as often as need be."""

    def __init__(self) -> None:
        self._file = _temporary_file()
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Piece]:
        self._file.seek(0)
        for _ in range(self._length):
            yield pickle.load(self._file)

    def append(self, piece: Piece) -> None:
        with _on_disk():
            pickle.dump(piece, self._file)
            self._file.flush()
        self._length += 1

    def close(self) -> None:
        self._file.close()


class LineNumbers:
    """The line of each row of a file. Add all of them before the first is asked for."""

    def __init__(self) -> None:
        self._file = _temporary_file()

    def __getitem__(self, row: int) -> int:
        self._file.seek(8 * row)
        return array("q", self._file.read(8))[0]

    def extend(self, lines: Iterable[int]) -> None:
        with _on_disk():
            array("q", lines).tofile(self._file)
            self._file.flush()

    def close(self) -> None:
        self._file.close()


def _temporary_file() -> IO[bytes]:
    with _on_disk():
        return tempfile.TemporaryFile()


@contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise Failure(f"cannot use a temporary file: {error}; set TMPDIR to a folder with more room") from None
