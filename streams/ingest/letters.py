"""A column of texts as one array of letters, so that NumPy can look at all of them at once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streams.model.arrays import Ints

Bytes = NDArray[np.uint8]

FEW = 64
"""With fewer texts than this, NumPy's fixed costs are more than it saves."""

_MARGIN = 32
_BLANKS = " " * _MARGIN


class Letters:
    """A letter outside ASCII reads as "?". A text that is longer than `longest` reads as empty.

    Raises a TypeError unless all are texts.
    """

    def __init__(self, texts: Sequence[str], longest: int) -> None:
        self.lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        self.too_long: list[int] = (self.lengths > longest).nonzero()[0].tolist()
        if self.too_long:
            texts = [text if len(text) <= longest else "" for text in texts]
            self.lengths[self.too_long] = 0
        self._bytes = f"{_BLANKS}{''.join(texts)}{_BLANKS}".encode("ascii", "replace")
        self._letters = np.frombuffer(self._bytes, np.uint8)
        self._ends = self.lengths.cumsum() + _MARGIN

    def first(self, count: int) -> Bytes:
        """Row i holds letter i of every text. Beyond a text's end, it holds those of the next."""
        return self._from(self._ends - self.lengths, count)

    def last(self, count: int) -> Bytes:
        return self._from(self._ends - count, count)

    def rows_with(self, letter: bytes) -> Ints:
        """The index of each text that has it, as often as it does."""
        if letter not in self._bytes:
            return np.zeros(0, np.int64)
        rows: Ints = self._ends.searchsorted((self._letters == ord(letter)).nonzero()[0], side="right")
        return rows

    def _from(self, starts: Ints, count: int) -> Bytes:
        if count == 1:
            return self._letters[starts][np.newaxis]
        windows = np.ndarray(len(self._bytes) - count + 1, f"V{count}", self._bytes, strides=(1,))
        return np.ascontiguousarray(windows[starts].view(np.uint8).reshape(-1, count).T)


def is_digit(letters: Bytes) -> NDArray[np.bool_]:
    return letters - ord("0") < 10  # anything below "0" wraps around
