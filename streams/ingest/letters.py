"""A column of texts as one array of letters, so that NumPy can look at all of them at once."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streams.model.arrays import Ints

Bytes = NDArray[np.uint8]

FEW = 64
"""With fewer texts than this, NumPy's fixed costs are more than it saves."""

_MARGIN = b" " * 32


class Letters:
    """Of texts in UTF-8, with a line break between each two and none within. A letter is a byte."""

    def __init__(self, lines: bytes) -> None:
        self._bytes = b"".join([_MARGIN, b"\n", lines, b"\n", _MARGIN])
        self._letters = np.frombuffer(self._bytes, np.uint8)
        (breaks,) = (self._letters == ord("\n")).nonzero()
        self._starts, self._ends = breaks[:-1] + 1, breaks[1:]
        self.lengths: Ints = self._ends - self._starts

    @classmethod
    def of(cls, texts: Sequence[str]) -> Self:
        """A text with a line break reads as empty. Raises a TypeError unless all are texts."""
        letters = cls("\n".join(texts).encode(errors="replace"))
        if len(letters.lengths) > max(len(texts), 1):
            return cls.of(["" if "\n" in text else text for text in texts])
        return letters

    def text(self, row: int) -> str:
        return self._bytes[self._starts[row] : self._ends[row]].decode()

    def first(self, count: int) -> Bytes:
        """Row i holds letter i of every text. Beyond a text's end, it holds what follows."""
        return self._from(self._starts, count)

    def last(self, count: int) -> Bytes:
        return self._from(self._ends - count, count)

    def rows_with(self, letter: bytes) -> Ints:
        """The index of each text that has it, as often as it does."""
        if letter not in self._bytes:
            return np.zeros(0, np.int64)
        rows: Ints = self._ends.searchsorted((self._letters == ord(letter)).nonzero()[0])
        return rows

    def _from(self, starts: Ints, count: int) -> Bytes:
        if count == 1:
            return self._letters[starts][np.newaxis]
        windows = np.ndarray(len(self._bytes) - count + 1, f"V{count}", self._bytes, strides=(1,))
        return np.ascontiguousarray(windows[starts].view(np.uint8).reshape(-1, count).T)


def is_absent(column: Sequence[object]) -> bool:
    """Whether every value is None. The first is nearly always enough to tell."""
    return not column or (column[0] is None and column.count(None) == len(column))


def is_digit(letters: Bytes) -> NDArray[np.bool_]:
    return letters - ord("0") < 10  # anything below "0" wraps around
