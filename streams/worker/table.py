"""The Faust table that holds all state, and one shard's partition of it, which is what an engine reads."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import faust
from faust.stores import STORES
from faust.types import TP, AppT, EventT, Message

from streams.worker.database import Bookmark
from streams.worker.store import CommittedStore, RowKey, refuse_write

STORES.aliases["committed"] = f"{CommittedStore.__module__}:{CommittedStore.__name__}"


class ChangelogRecord(NamedTuple):
    key: bytes
    value: bytes | None
    offset: int
    stamp_ms: int


class StateTable(faust.Table):  # type: ignore[type-arg]
    data: CommittedStore
    logger = logging.getLogger("faust.tables")  # or its starts and stops would be logged as ours

    def get(self, key: RowKey, default: Any = None) -> Any:
        """With one look-up, where Faust would make two."""
        self.on_key_get(key)
        return self.data.get(key, default)

    def keys_in(self, shard: int, prefix: bytes) -> Iterator[bytes]:
        return self.data.keys_in(shard, prefix)

    def send_changelog(self, *_: Any, **__: Any) -> Any:
        """Faust calls this for `table[key] = value`, and would send outside the shard's transaction."""
        refuse_write()


def declare_table(app: AppT, changelog: str, shards: int) -> StateTable:
    table = StateTable(
        app,
        name="state",
        store="committed://rocksdb",
        key_type=bytes,
        value_type=bytes,
        partitions=shards,
        changelog_topic=app.topic(changelog),
        use_partitioner=True,  # a key names its partition, so the table need not ask which event is in hand
        beacon=app.tables.beacon,
    )
    return cast(StateTable, app.tables.add(table))


class TablePartition:
    """An engine `Store`, from `open` until `close` or `wipe`."""

    def __init__(self, table: StateTable, shard: int) -> None:
        self.shard = shard
        self.changelog = TP(table.changelog_topic.get_topic_name(), shard)
        self._table = table
        self._store = table.data

    def open(self, changelog_end: Bookmark) -> int:
        """Gives the offset from which the changelog has yet to be applied."""
        self._store.open(self.shard, changelog_end)
        applied = self._table.persisted_offset(self.changelog)
        return 0 if applied is None else applied + 1

    def close(self) -> None:
        self._store.close(self.shard)

    def wipe(self) -> None:
        self._store.wipe(self.shard)

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._table.get((self.shard, key))
        return value

    def keys(self, prefix: bytes) -> Iterator[bytes]:
        return self._table.keys_in(self.shard, prefix)

    def apply(self, committed: Iterable[ChangelogRecord]) -> None:
        self._table.apply_changelog_batch(map(self._event, committed))

    def _event(self, record: ChangelogRecord) -> "EventT[Any]":
        key, value, offset, stamp_ms = record
        message = Message(*self.changelog, offset, stamp_ms / 1000, 0, None, key, value, None, tp=self.changelog)
        return faust.Event(self._table.app, (self.shard, key), value, None, message)
