"""Entries in memory, sorted by key, in a few arrays that grow in place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streams.model.arrays import Flags, Hashes, Ints, places_in

_BLOCK = 1 << 16  # moved at a time, which bounds the extra memory of a merge


class SortedColumns:
    """The arrays must be its own, and nobody may keep a view of them."""

    def __init__(self, keys: Hashes, owners: NDArray[np.uint32], values: NDArray[Any]) -> None:
        self.keys, self.owners, self.values = keys, owners, values

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, ascending: Hashes) -> tuple[Flags, Ints]:
        """Whether each key is here, and if so where."""
        places = places_in(self.keys, ascending)
        return self.keys.take(places, mode="clip") == ascending, places

    def absorb(self, other: "SortedColumns") -> None:
        """They have no key in common. Works from the end backwards, so that nothing is overwritten before it moves."""
        size = len(self)
        places = places_in(self.keys, other.keys)
        pairs = (self.keys, other.keys), (self.owners, other.owners), (self.values, other.values)
        for column, _ in pairs:
            column.resize(size + len(other), refcheck=False)
        end, new_end = size, len(other)
        for start in reversed(range(0, size, _BLOCK)):
            new_start = int(places.searchsorted(start))
            new_places = places[new_start:new_end] - start + np.arange(new_end - new_start)
            is_old = np.ones(end - start + new_end - new_start, bool)
            is_old[new_places] = False
            old_places = is_old.nonzero()[0]
            for column, new in pairs:
                target = column[start + new_start : end + new_end]
                target[old_places] = column[start:end].copy()
                target[new_places] = new[new_start:new_end]
            end, new_end = start, new_start

    def keep(self, flags: Flags) -> None:
        self.keys = self.keys[flags]
        self.owners = self.owners[flags]
        self.values = self.values[flags]
