"""Array types, and the few array operations that NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Real = float | Floats
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
Structs = NDArray[np.void]
"""A structured array."""


def group_starts(values: Ints) -> Ints:
    """The index of each value that differs from the one before it."""
    differs = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=differs[1:])
    return differs.nonzero()[0]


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


def grouping_order(labels: Ints) -> Ints:
    """The stable order that sorts `labels`."""
    if len(labels) and labels.max() - (least := labels.min()) <= 0xFFFF:
        labels = (labels - least).astype(np.uint16)  # NumPy sorts 16-bit keys in linear time
    return labels.argsort(kind="stable")
