"""Many short sequences laid end to end, so that one array call does the work of a loop over all of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streams.model.arrays import Flags, Ints, group_starts

Number = TypeVar("Number", bound=np.generic)


class Groups:
    """Equal neighbours in `labels` are a group.

    An argument named `before` has an entry for each group: the value that it carries in from earlier batches.
    """

    def __init__(self, labels: Ints) -> None:
        self.starts = group_starts(labels)
        self.sizes = np.diff(self.starts, append=len(labels))
        self.lasts = self.starts + self.sizes - 1
        self.labels = labels[self.starts]

    @cached_property
    def numbers(self) -> Ints:
        """The group of each element."""
        return np.arange(len(self.starts)).repeat(self.sizes)

    def __iter__(self) -> Iterator[tuple[int, slice]]:
        """Each group's label and place."""
        places = map(slice, self.starts.tolist(), (self.lasts + 1).tolist())
        return zip(self.labels.tolist(), places, strict=True)

    def spread(self, by_group: ArrayLike) -> NDArray[Any]:
        return np.asarray(by_group).repeat(self.sizes, axis=0)

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.add.reduceat(values, self.starts, dtype=np.result_type(values, np.int64)))

    def cumsum(self, values: NDArray[Any], before: ArrayLike = 0) -> NDArray[Any]:
        totals = values.cumsum()
        return np.asarray(totals + self.spread(before - (totals[self.starts] - values[self.starts])))

    def cummax(self, values: NDArray[Number], before: ArrayLike) -> NDArray[Number]:
        # Complex numbers are ordered by their real part first, so no maximum outlives its group.
        pairs = np.empty(len(values), np.complex128)
        pairs.real = self.numbers
        pairs.imag = values
        pairs.imag[self.starts] = np.maximum(values[self.starts], before)
        return np.maximum.accumulate(pairs).imag.astype(values.dtype)

    def previous(self, values: NDArray[Number], before: ArrayLike) -> NDArray[Number]:
        shifted = np.empty_like(values)
        shifted[1:] = values[:-1]
        shifted[self.starts] = before
        return shifted

    def latest(self, values: NDArray[Number], where: Flags, before: ArrayLike) -> NDArray[Number]:
        """For each element, the value at the last one so far that is flagged."""
        is_source = where.copy()
        is_source[self.starts] = True
        sources, counts = values.compress(is_source), is_source.cumsum() - 1
        sources[counts[self.starts]] = np.where(where[self.starts], values[self.starts], before)
        return np.asarray(sources.take(counts))

    def first(self, where: Flags) -> Ints:
        """The first flagged element of each group that has one."""
        flagged = where.nonzero()[0]
        return flagged[group_starts(self.numbers[flagged])]
