"""Array types, and the few array operations that NumPy lacks."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Real = float | Floats
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
Structs = NDArray[np.void]
"""A structured array."""

Whole = TypeVar("Whole", np.int64, np.uint64)

_MANY = 4096  # with fewer, a few more calls cost more than they save
_STRIDE = 32


def group_starts(values: Ints) -> Ints:
    """The index of each value that differs from the one before it."""
    return _begins_group(values).nonzero()[0]


def _begins_group(values: Ints | Hashes) -> Flags:
    differs = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=differs[1:])
    return differs


def group_ends(values: Ints) -> Ints:
    """The index of each value that differs from the one after it."""
    differs = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=differs[:-1])
    return differs.nonzero()[0]


def concatenate(tables: list[Structs]) -> Structs:
    """`np.concatenate` for tables of one type, which it would otherwise copy field by field."""
    if len(tables) == 1:
        return tables[0]
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)


def spans(starts: Ints, sizes: Ints) -> Ints:
    """The ranges from each start, of each size, end to end."""
    return np.asarray(np.arange(sizes.sum()) + (starts - sizes.cumsum() + sizes).repeat(sizes))


def grouping_order(labels: Ints | Hashes) -> Ints:
    """The stable order that sorts `labels`."""
    if len(labels) < _MANY:
        return labels.argsort(kind="stable")
    # NumPy sorts numbers three times as fast as it finds their order, so each takes its index along in its low bits.
    index_bits, least = len(labels).bit_length(), int(labels.min())
    lost_bits = max((int(labels.max()) - least).bit_length() + index_bits - 64, 0)
    keys = (labels - least).view(np.uint64) >> lost_bits << index_bits | np.arange(len(labels), dtype=np.uint64)
    keys.sort()
    order = keys.view(np.int64) & (1 << index_bits) - 1
    return order.take(labels.take(order).argsort(kind="stable")) if lost_bits else order


def distinct(labels: Ints | Hashes) -> tuple[Ints, Ints]:
    """Where each distinct label is first found, in the order of the labels; and each label's place among those."""
    order = grouping_order(labels)
    is_first = _begins_group(labels.take(order))
    places = np.empty(len(labels), np.int64)
    places[order] = is_first.cumsum() - 1
    return order.compress(is_first), places


def places_in(table: NDArray[Whole], ascending: NDArray[Whole]) -> Ints:
    """`table.searchsorted(ascending)`, in half the time: a few are searched for, and then the rest all at once."""
    if len(ascending) < _MANY:
        return table.searchsorted(ascending)
    edges = table.searchsorted(ascending[::_STRIDE])
    places = edges.repeat(_STRIDE)[: len(ascending)]
    for bit in reversed(range(int(np.diff(edges, append=len(table)).max()).bit_length())):
        is_further = table[(1 << bit) - 1 :].take(places, mode="clip") < ascending
        places += is_further.astype(np.int64) << bit
    return np.minimum(places, len(table))
