"""Work that depends only on a value need be done only once for each distinct one."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import count
from typing import TypeVar

import numpy as np

from streams.model.arrays import Ints

Value = TypeVar("Value", bound=Hashable)


def dictionary_encode(values: Iterable[Value], size: int) -> tuple[list[Value], Ints]:
    """The distinct values, and each value's index among them."""
    index: dict[Value, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(index.__getitem__, values), np.int64, size)
    return list(index), codes
