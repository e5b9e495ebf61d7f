"""The Faust store behind the table: a RocksDB for each partition, written only from the changelog.

Faust's own RocksDB store writes at each assignment, before the changelog has the row, and never rolls back.
"""

from collections import defaultdict
from collections.abc import Callable, ItemsView, Iterable, Iterator, KeysView, ValuesView
from typing import Any, NoReturn

from faust.stores.base import Store
from faust.types import TP, EventT, Message

from streams.model.time import SECOND
from streams.worker.database import Bookmark, ShardDatabase

RowKey = tuple[int, bytes]
"""A shard, which is a partition of the table, and the key of a row in it."""


class CommittedStore(Store[RowKey, bytes]):
    """Holds the partitions that are open. Each has one user at a time, who may be on any thread."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._databases: dict[int, ShardDatabase] = {}

    def open(self, shard: int, changelog_end: Bookmark) -> None:
        if shard in self._databases:
            raise RuntimeError(f"shard {shard} is open already")
        path = self.app.conf.tabledir / f"{self.table_name}-{shard}.db"  # where Faust's own store would put it
        self._databases[shard] = ShardDatabase(path, changelog_end)

    def close(self, shard: int) -> None:
        if database := self._databases.pop(shard, None):
            database.close()

    def wipe(self, shard: int) -> None:
        if database := self._databases.pop(shard, None):
            database.wipe()

    def reset_state(self) -> None:
        for shard in list(self._databases):
            self.wipe(shard)

    def persisted_offset(self, tp: TP) -> int | None:
        """That of the last record applied."""
        position = self._databases[tp.partition].bookmark.position
        return position - 1 if position else None

    def apply_changelog_batch(
        self, batch: Iterable["EventT[Any]"], to_key: Callable[[Any], RowKey], to_value: Callable[[Any], bytes]
    ) -> None:
        """One atomic write for each partition, which also moves its persisted offset."""
        by_shard: dict[int, list[Message]] = defaultdict(list)
        for event in batch:
            by_shard[event.message.partition].append(event.message)
        for shard, messages in by_shard.items():
            rows = ((message.key, message.value) for message in messages if message.key)
            last = messages[-1]
            self._databases[shard].write(rows, last.offset + 1, round(last.timestamp * SECOND))

    def get(self, key: RowKey, default: Any = None) -> Any:
        shard, row_key = key
        value = self._databases[shard].get(row_key)
        return default if value is None else value

    def keys_in(self, shard: int, prefix: bytes) -> Iterator[bytes]:
        return self._databases[shard].keys(prefix)

    def __getitem__(self, key: RowKey) -> bytes:
        value: bytes | None = self.get(key)
        if value is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: Any) -> bool:
        return self.get(key) is not None

    def __iter__(self) -> Iterator[RowKey]:
        return ((shard, key) for shard in list(self._databases) for key in self.keys_in(shard, b""))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def keys(self) -> KeysView[RowKey]:
        return KeysView(self)

    def values(self) -> ValuesView[bytes]:
        return ValuesView(self)

    def items(self) -> ItemsView[RowKey, bytes]:
        return ItemsView(self)

    def __setitem__(self, key: RowKey, value: bytes) -> NoReturn:
        refuse_write()

    def __delitem__(self, key: RowKey) -> NoReturn:
        refuse_write()

    async def backup_partition(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("the changelog is the backup")

    def restore_backup(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("the changelog is the backup")


def refuse_write() -> NoReturn:
    raise TypeError("rows change only by `apply_changelog_batch`, once their transaction has committed")
