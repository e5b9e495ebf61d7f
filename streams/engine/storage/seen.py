"""A set of 64-bit hashes that lives in rows, and answers for a whole array at once.

It is a trie of sorted arrays. New hashes go into the root. A node that overflows empties into four children, chosen
by the next two bits of the hash. So no row grows past a fixed size, a few new hashes rewrite only the small root, and
a lookup reads one row on each level. The store's own bounded cache is the only one.
"""

from collections.abc import Iterator

import numpy as np

from streams.engine.storage.rows import Rows
from streams.model.arrays import Flags, Hashes, group_starts

_ROOT_CAPACITY = 512
_CAPACITY = 8192
_LEAF, _PARENT = bytes(8), b"\1" + bytes(7)  # eight bytes, to keep the hashes after them aligned


class Seen:
    def __init__(self, rows: Rows, prefix: bytes) -> None:
        self._rows = rows
        self._prefix = prefix

    def repeats(self, hashes: Hashes) -> Flags:
        """Add `hashes`, and flag each one that was seen before, earlier in this array included."""
        order = hashes.argsort()
        ascending = hashes[order]
        starts = group_starts(ascending.view(np.int64))
        if len(starts) < len(hashes):
            order, ascending = np.minimum.reduceat(order, starts), ascending[starts]
        fresh = np.ones(len(ascending), bool)
        self._strike_known(b"", ascending, fresh)
        if fresh.any():
            self._insert(b"", ascending[fresh])
        repeated = np.ones(len(hashes), bool)
        repeated[order] = ~fresh
        return repeated

    def forget(self, path: bytes = b"") -> None:
        row = self._rows.get(self._prefix + path)
        if row is not None:
            self._rows.delete(self._prefix + path)
            for child in range(4) if row.startswith(_PARENT) else ():
                self.forget(path + bytes([child]))

    def _strike_known(self, path: bytes, ascending: Hashes, fresh: Flags) -> None:
        row = self._rows.get(self._prefix + path)
        if row is None:
            return
        held = np.frombuffer(row, "<u8", offset=8)
        if len(held):
            fresh &= held.take(held.searchsorted(ascending), mode="clip") != ascending
        if row.startswith(_PARENT):
            for child, part in _by_child(path, ascending):
                self._strike_known(child, ascending[part], fresh[part])

    def _insert(self, path: bytes, ascending: Hashes) -> None:
        key = self._prefix + path
        row = self._rows.get(key) or _LEAF
        if len(row) > 8:
            ascending = np.concatenate([np.frombuffer(row, "<u8", offset=8), ascending])
            ascending.sort()
        if len(ascending) <= (_CAPACITY if path else _ROOT_CAPACITY):
            self._rows.put(key, row[:8] + ascending.astype("<u8", copy=False).tobytes())
            return
        if row != _PARENT:
            self._rows.put(key, _PARENT)
        for child, part in _by_child(path, ascending):
            self._insert(child, ascending[part])


def _by_child(path: bytes, ascending: Hashes) -> Iterator[tuple[bytes, slice]]:
    shift = 62 - 2 * len(path)
    first = ascending.item(0) >> shift & ~3
    fences = np.array([(first + child) << shift for child in (1, 2, 3)], np.uint64)
    edges = [0, *ascending.searchsorted(fences).tolist(), len(ascending)]
    for child in range(4):
        if edges[child] < edges[child + 1]:
            yield path + bytes([child]), slice(edges[child], edges[child + 1])
