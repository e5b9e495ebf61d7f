"""A shard's partition of the table: a RocksDB that follows the changelog and is never ahead of it."""

import fcntl
import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import IO, Any

import msgspec
import rocksdict

from streams import wallclock
from streams.errors import Failure, InputError
from streams.kafka.cluster import Cluster
from streams.kafka.reading import read_ranges
from streams.kafka.topics import TOMBSTONE_LIFE_S
from streams.kafka.watermarks import Unreadable, describe, high_watermark
from streams.model.time import SECOND

log = logging.getLogger(__name__)

_BOOKMARK = b"\0bookmark"
_TRUSTED_FOR = TOMBSTONE_LIFE_S * SECOND // 2  # an older copy may have missed deletions that are compacted away
_held_locks: list[IO[str]] = []


class Damaged(Exception):
    """RocksDB has found its files corrupt."""


class _Bookmark(msgspec.Struct):
    changelog_id: str
    position: int
    current_at: int


class State:
    """An engine `Store`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._db: Any = None

    def restore(self, cluster: Cluster, shard: int, on_progress: Callable[[], None]) -> None:
        """Catch up with the changelog. The last owner must have been fenced."""
        topic = cluster.topic("changelog")
        shape = describe(cluster, [topic]).get(topic)
        if shape is None:
            raise Unreadable([topic], "there is no such topic")
        end = high_watermark(cluster, topic, shard)
        if flaw := self._open_and_inspect(_Bookmark(shape.topic_id, end, int(wallclock.now()))):
            log.warning("The local state of shard %d %s, so it is being rebuilt from %s", shard, flaw, topic)
            self.wipe()
            self._open_and_inspect(_Bookmark(shape.topic_id, end, int(wallclock.now())))
        for records in read_ranges(cluster, {(topic, shard): (self._bookmark.position, end)}, batch=500):
            self._bookmark.position = records.end
            self._write({key: value for key, value in zip(records.keys, records.values, strict=True) if key})
            on_progress()

    def get(self, key: bytes) -> bytes | None:
        try:
            value: bytes | None = self._db.get(key)
        except Exception as error:  # rocksdict raises nothing narrower
            raise Damaged(error) from None
        return value

    def keys(self, prefix: bytes) -> Iterator[bytes]:
        cursor = self._db.iter()
        cursor.seek(prefix)
        while cursor.valid() and cursor.key().startswith(prefix):
            yield cursor.key()
            cursor.next()
        try:
            cursor.status()  # a scan that meets corruption just ends early
        except Exception as error:
            raise Damaged(error) from None

    def write_committed(self, rows: Mapping[bytes, bytes | None], changelog_position: int) -> None:
        self._bookmark.position, self._bookmark.current_at = changelog_position, int(wallclock.now())
        self._write(rows)

    def close(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            with suppress(Exception):  # what could not be flushed is still in the changelog
                db.close()

    def wipe(self) -> None:
        self.close()
        shutil.rmtree(self._path, ignore_errors=True)

    def _open_and_inspect(self, changelog: _Bookmark) -> str | None:
        """What is wrong with the local copy, if anything."""
        self._bookmark = _Bookmark(changelog.changelog_id, 0, changelog.current_at)
        existed = self._path.exists()
        try:
            self._db = _open(self._path)
            row = self._db.get(_BOOKMARK)
        except Exception as error:
            if existed:
                return f"cannot be opened ({error})"
            raise Failure(f"cannot create {self._path}: {error}") from None
        if row is None:
            return "has no bookmark" if next(self.keys(b""), None) else None
        found = self._bookmark = msgspec.msgpack.decode(row, type=_Bookmark)
        if found.changelog_id != changelog.changelog_id or found.position > changelog.position:
            return "belongs to another cluster, or to topics that were deleted"
        return "is too old to catch up" if changelog.current_at - found.current_at > _TRUSTED_FOR else None

    def _write(self, rows: Mapping[bytes, bytes | None]) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in rows.items():
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(_BOOKMARK, msgspec.msgpack.encode(self._bookmark))
        options = rocksdict.WriteOptions()
        options.disable_wal = True  # type: ignore[assignment,method-assign]  # the changelog is the write-ahead log
        try:
            self._db.write(batch, options)
        except Exception as error:
            if "Corruption" in str(error):
                raise Damaged(error) from None
            raise Failure(f"cannot write to {self._path}: {error}") from None


def claim_folder(state_dir: Path, name: str) -> Path:
    """A folder that is this process's for as long as it lives, so that workers can share a state directory."""
    try:
        for number in count():
            folder = state_dir / name / str(number)
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                _held_locks.append(lock)
                break
            lock.close()
    except OSError as error:
        raise InputError(f"cannot use the state directory {state_dir}: {error.strerror}") from None
    return folder


@cache
def _block_cache() -> rocksdict.Cache:
    return rocksdict.Cache(64 << 20)


def _open(path: Path) -> rocksdict.Rdict:
    """Faust's own options take 2 GiB of cache and 192 MiB of buffers for each partition."""
    table = rocksdict.BlockBasedOptions()
    table.set_block_cache(_block_cache())
    table.set_bloom_filter(10, block_based=False)
    options = rocksdict.Options(raw_mode=True)
    options.set_block_based_table_factory(table)
    options.set_write_buffer_size(8 << 20)
    options.set_compaction_style(rocksdict.DBCompactionStyle.universal())  # rewrites large rows less often
    options.set_max_open_files(256)
    options.set_keep_log_file_num(2)
    options.set_compression_type(rocksdict.DBCompressionType.none())  # rows are mostly hashes
    return rocksdict.Rdict(str(path), options)
