"""A map from an owner and a 64-bit hash to a small number, for a whole shard. It answers for arrays at once.

It is held in memory, as a few sorted levels, so a lookup reads nothing and a repeat writes nothing. Changes are
appended to a log of rows, which is read back when the shard is opened. An owner is a slot: once it is dropped, its
entries are cleared out of memory and of the log a little at a time.

An entry's key is its hash plus its owner. That keeps the entries of one hash together, whoever owns them.
"""

import struct
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from streams.engine.storage.rows import Rows
from streams.engine.storage.sorted_columns import SortedColumns
from streams.model.arrays import Hashes, Ints, Structs, concatenate, distinct, spans
from streams.model.packing import pack, unpack

ABSENT = -1
ROW_ENTRIES = 8192

_GROWTH = 6  # each level is this many times the size of the next
_LOAD_ENTRIES = 1 << 14  # a worker opens all of its shards at once, and each entry takes about 150 bytes meanwhile
_SMALL_ROWS = (64, 2048)  # each commit adds a row, so those below each of these sizes are merged as they pile up
_MERGED_AT_ONCE = 32
_SERIAL = struct.Struct(">q")

OlderRows = Mapping[bytes, Callable[[], tuple[Hashes, int]]]
"""Rows of another form, each with the function that reads its hashes and their owner."""


class Lookup(NamedTuple):
    """The distinct entries that were asked for. It is good for one `update`, until the index next changes."""

    codes: Ints
    """For each that was asked for, its place in the arrays below."""
    firsts: Ints
    """Where each was first asked for."""
    keys: Hashes
    owners: Ints
    values: Ints
    levels: Ints
    places: Ints


class HashIndex:
    def __init__(self, rows: Rows, prefix: bytes, value_type: str, owners: Collection[int], older: OlderRows) -> None:
        """`owners` are those that have not been dropped."""
        self._rows, self._prefix, self._older = rows, prefix, older
        self._entry = np.dtype([("key", "<u8"), ("owner", "<u4"), ("value", value_type)])
        self._levels: list[SortedColumns] = []
        self._sizes: Counter[int] = Counter()
        self._dropped: list[int] = []
        self._dropped_entries = 0
        self._log: dict[bytes, int] = {}
        """The size of each row, oldest first."""
        self._unwritten: list[Structs] = []
        self._newly_logged = 0
        stored = rows.stored_keys(prefix)
        self._serial: int = _SERIAL.unpack(stored[-1].removeprefix(prefix))[0] if stored else 0
        self._load([*older, *stored], list(owners))

    def look_up(self, hashes: Hashes, owners: Ints) -> Lookup:
        keys = hashes + owners.astype(np.uint64)
        firsts, codes = distinct(keys)
        keys = keys[firsts]
        values, levels, places = np.full((3, len(keys)), ABSENT)
        for number, level in enumerate(self._levels):
            is_here, at = level.find(keys)
            if len(found := is_here.nonzero()[0]):
                values[found], levels[found], places[found] = level.values[at[found]], number, at[found]
        return Lookup(codes, firsts, keys, owners[firsts], values, levels, places)

    def update(self, lookup: Lookup, values: Ints) -> None:
        changed = (values != lookup.values).nonzero()[0]
        if not len(changed):
            return
        self._remember(lookup, values, changed)
        entries = np.empty(len(changed), self._entry)
        entries["key"] = lookup.keys[changed]
        entries["owner"] = lookup.owners[changed]
        entries["value"] = values[changed]
        self._unwritten.append(entries)
        if sum(map(len, self._unwritten)) >= ROW_ENTRIES:
            self._write()

    def owners_of(self, hashes: Hashes, greatest_owner: int) -> tuple[Ints, Ints]:
        """Each entry that has one of `hashes`: the index of that hash, and the owner, which may have been dropped."""
        indexes, owners = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for level in self._levels:
            starts = level.keys.searchsorted(hashes)
            sizes = np.maximum(level.keys.searchsorted(hashes + np.uint64(greatest_owner), "right") - starts, 0)
            asked, places = np.arange(len(hashes)).repeat(sizes), spans(starts, sizes)
            fits = level.keys[places] - level.owners[places] == hashes[asked]
            indexes.append(asked[fits])
            owners.append(level.owners[places[fits]].astype(np.int64))
        return np.concatenate(indexes), np.concatenate(owners)

    def size(self, owner: int) -> int:
        return self._sizes[owner]

    def drop(self, owner: int) -> None:
        if owner in self._sizes:
            self._dropped.append(owner)
            self._dropped_entries += self._sizes.pop(owner)

    def save(self) -> None:
        self._write()
        if self._dropped_entries * 4 > sum(map(len, self._levels)):
            self._clear_dropped()
        self._rewrite(self._outdated_rows() or self._small_rows())
        self._newly_logged = 0

    def _remember(self, lookup: Lookup, values: Ints, changed: Ints) -> None:
        levels = lookup.levels[changed]
        new = changed[levels == ABSENT]
        if len(new) < len(changed):
            for number, level in enumerate(self._levels):
                own = changed[levels == number]
                level.values[lookup.places[own]] = values[own]
        if not len(new):
            return
        owners = lookup.owners[new].astype(np.uint32)
        grown, counts = np.unique(owners, return_counts=True)
        self._sizes.update(dict(zip(grown.tolist(), counts.tolist(), strict=True)))
        self._levels.append(SortedColumns(lookup.keys[new], owners, values[new].astype(self._entry["value"])))
        while len(self._levels) > 1 and len(self._levels[-1]) * _GROWTH > len(self._levels[-2]):
            smaller = self._levels.pop()
            self._levels[-1].absorb(smaller)

    def _clear_dropped(self) -> None:
        for level in self._levels:
            level.keep(~np.isin(level.owners, self._dropped))
        self._levels = [level for level in self._levels if len(level)]
        self._dropped, self._dropped_entries = [], 0

    def _outdated_rows(self) -> list[bytes]:
        """While over half of the log is out of date, its oldest rows: enough to keep ahead of what is appended."""
        if sum(self._log.values()) <= 2 * sum(map(len, self._levels)):
            return []
        chosen, allowance = [], 4 * ROW_ENTRIES + 2 * self._newly_logged
        for key, size in self._log.items():
            chosen.append(key)
            allowance -= size
            if allowance <= 0:
                break
        return chosen

    def _small_rows(self) -> list[bytes]:
        for limit in _SMALL_ROWS:
            small = [key for key, size in self._log.items() if size < limit]
            if len(small) >= _MERGED_AT_ONCE * (1 + _SMALL_ROWS.index(limit)):
                return small[: 2 * _MERGED_AT_ONCE]
        return []

    def _rewrite(self, keys: list[bytes]) -> None:
        """Only entries with their present value are kept, so it is no matter that they move to the end of the log."""
        if not keys:
            return
        entries = concatenate([self._read(key) for key in keys])
        lookup = self._look_up_entries(entries)
        is_current = lookup.values[lookup.codes] == entries["value"]
        firsts, _ = distinct(lookup.codes[is_current])
        self._unwritten.append(entries[is_current][firsts])
        for key in keys:
            self._rows.delete(key)
            del self._log[key]
        self._write()

    def _write(self) -> None:
        if not self._unwritten:
            return
        entries, self._unwritten = concatenate(self._unwritten), []
        self._newly_logged += len(entries)
        for start in range(0, len(entries), ROW_ENTRIES):
            part = entries[start : start + ROW_ENTRIES]
            self._serial += 1
            key = self._prefix + _SERIAL.pack(self._serial)
            self._rows.create(key, pack(part))
            self._log[key] = len(part)

    def _read(self, key: bytes) -> Structs:
        if key not in self._older:
            return unpack(self._rows[key], self._entry)
        hashes, owner = self._older[key]()
        entries = np.zeros(len(hashes), self._entry)
        entries["key"], entries["owner"] = hashes + np.uint64(owner), owner
        return entries

    def _load(self, keys: list[bytes], owners: list[int]) -> None:
        parts, size = [], 0
        for key in keys:
            parts.append(self._read(key))
            self._log[key] = len(parts[-1])
            size += len(parts[-1])
            if size >= _LOAD_ENTRIES or key == keys[-1]:
                newest_first = concatenate(parts)[::-1]
                newest_first = newest_first[np.isin(newest_first["owner"], owners)]
                lookup = self._look_up_entries(newest_first)
                values = newest_first["value"][lookup.firsts].astype(np.int64)
                self._remember(lookup, values, np.arange(len(values)))
                parts, size = [], 0

    def _look_up_entries(self, entries: Structs) -> Lookup:
        return self.look_up(entries["key"] - entries["owner"], entries["owner"].astype(np.int64))
