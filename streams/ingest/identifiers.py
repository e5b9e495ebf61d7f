"""Ids and units to hashes. One value gives one hash, whether it is written as 100, "100", 100.0 or " 100.0".

Letter case matters, except in a UUID.
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from streams.engine.log import Unusable
from streams.ingest.letters import Letters, is_absent, is_digit
from streams.model import limits
from streams.model.arrays import Hashes, Ints

DEFAULT_PLACEHOLDERS = (
    *("null", "none", "nil", "undefined", "NaN", "NaT", "NA", "N/A", "#N/A", "\\N", "-", "[object Object]"),
    *("<NA>", "<null>", "<nil>", "<none>", "(null)", "(none)", "(not set)", "anonymous", "unknown"),
    *("00000000-0000-0000-0000-000000000000", "0000-0000", "0.0.0.0", *("0" * width for width in range(8, 65))),
)
"""What languages and tools print for nothing. A lone 0 is not among them, since many count their users from it."""

_JSON_TYPES = {list: "an array", dict: "an object", float: "a fractional number", bool: "a boolean"}
_WHOLE_WITH_A_POINT = re.compile(r"(-?[0-9]+)\.0+")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,]([0-9]{1,20}))?([Ee])\+([0-9]{2})")
_UUID_LETTERS = b"0123456789abcdefABCDEF-"
_UUID_LENGTHS = 32, 36  # without its dashes, and with them
_EXACT_IN_A_FLOAT = 2**53
_SURELY_SHORT_ENOUGH = limits.ID_BYTES // 4  # a letter has up to 4 bytes
_SIEVE_SIZE = 1 << 16
_EMPTY = xxh3_64_intdigest(b"")


class Placeholders:
    """Words that stand for no id or unit: as they are listed, in lower case, in upper case, or capitalised."""

    def __init__(self, words: Iterable[str] = DEFAULT_PLACEHOLDERS) -> None:
        self.words = sorted({word.strip() for word in words})
        spellings = {spell(word) for word in ["", *self.words] for spell in (str, str.lower, str.upper, str.title)}
        self._hashes = frozenset(xxh3_64_intdigest(each.encode()) for each in spellings)
        self._sieve = np.zeros(_SIEVE_SIZE, bool)
        self._sieve[[each % _SIEVE_SIZE for each in self._hashes]] = True

    def __contains__(self, text: str) -> bool:
        return xxh3_64_intdigest(text.strip().encode()) in self._hashes

    def erase(self, hashes: Hashes) -> None:
        hashes[hashes == _EMPTY] = 0
        suspects = (self._sieve[hashes.astype(np.uint16)] & (hashes != 0)).nonzero()[0]
        hashes[suspects] = [0 if each in self._hashes else each for each in hashes[suspects].tolist()]


class Hashed(NamedTuple):
    hashes: Hashes
    """0 where there is no value."""
    as_written: Hashes
    """The same, but with a UUID's own letter case."""
    faults: dict[int, Unusable]
    """By row, for the values that cannot be an id."""


class IdentifierColumn:
    """Hashes values as they are written, and looks afterwards for the few that `identifier_text` would change."""

    def __init__(self, field: str) -> None:
        self.field = field
        self._size = 0
        self._has_values = False
        self._lines: list[bytes] = []
        self._digests: list[bytes] = []
        self._unwritten: dict[int, object] = {}
        """By row, the values that cannot stand as a line."""

    def extend(self, values: Sequence[Any]) -> None:
        if not values:
            return
        if is_absent(values):
            lines, digests = b"\n" * (len(values) - 1), bytes(8 * len(values))
        else:
            self._has_values = True
            lines, texts = self._as_lines(values)
            digests = b"".join(map(xxh3_64_digest, map(str.encode, texts)))
        self._lines.append(lines)
        self._digests.append(digests)
        self._size += len(values)

    def hashes(self, placeholders: Placeholders) -> Hashed:
        written = np.frombuffer(b"".join(self._digests), ">u8").astype(np.uint64)
        if not self._has_values:
            return Hashed(written, written, {})
        lines = b"\n".join(self._lines)
        letters = Letters(lines)
        faults, tidied = {}, {}
        for row, value in (_unusual_texts(letters) | self._unwritten).items():
            text = identifier_text(self.field, value)
            if isinstance(text, Unusable):
                faults[row] = text
                text = ""
            tidied[row] = text.encode()
            written[row] = xxh3_64_intdigest(tidied[row])
        hashes = written.copy()
        if any(capital in lines for capital in b"ABCDEF"):
            _lower_uuids(hashes, np.arange(len(hashes)), lines, letters.lengths)
        if tidied := {row: text for row, text in tidied.items() if len(text) in _UUID_LENGTHS and b"\n" not in text}:
            lengths = np.array(list(map(len, tidied.values())))
            _lower_uuids(hashes, np.array(list(tidied)), b"\n".join(tidied.values()), lengths)
        placeholders.erase(hashes)
        written[hashes == 0] = 0
        return Hashed(hashes, written, faults)

    def _as_lines(self, values: Sequence[Any]) -> tuple[bytes, Sequence[str]]:
        texts = values
        try:
            lines = "\n".join(texts).encode()
        except TypeError:
            texts = [
                each if type(each) is str else f"{each}" if type(each) is int else "" if each is None else "\n"
                for each in values
            ]
            lines = "\n".join(texts).encode()
        if np.count_nonzero(np.frombuffer(lines, np.uint8) == ord("\n")) < len(values):
            return lines, texts
        self._unwritten |= {self._size + row: values[row] for row, text in enumerate(texts) if "\n" in text}
        return self._as_lines(["" if "\n" in text else text for text in texts])


def _unusual_texts(letters: Letters) -> dict[int, object]:
    (first,), (last,) = letters.first(1), letters.last(1)
    is_unusual = (np.minimum(first, last) <= ord(" ")) | (np.maximum(first, last) > ord("~"))
    for mark in b".", b"+":
        if len(rows := letters.rows_with(mark)):
            is_unusual[rows] |= is_digit(last[rows])
    is_unusual = is_unusual & (letters.lengths > 0) | (letters.lengths > limits.ID_BYTES)
    return {row: letters.text(row) for row in is_unusual.nonzero()[0].tolist()}


def _lower_uuids(hashes: Hashes, rows: Ints, lines: bytes, lengths: Ints) -> None:
    """Of these rows, which have a line each, the UUIDs get the hash of their lower case."""
    is_uuid = (lengths == _UUID_LENGTHS[0]) | (lengths == _UUID_LENGTHS[1])
    if not is_uuid.any():
        return
    is_uuid &= Letters(lines.translate(None, _UUID_LETTERS)).lengths == 0
    lowered = compress(lines.lower().split(b"\n"), is_uuid.tolist())
    hashes[rows[is_uuid]] = np.frombuffer(b"".join(map(xxh3_64_digest, lowered)), ">u8")


def identifier_text(field: str, value: object) -> str | Unusable:
    """The text that is hashed, but for the case of a UUID. It is empty if there is no value."""
    if type(value) is not str:
        return "" if value is None else _number_text(field, value)
    text = value.strip()
    if len(text) > _SURELY_SHORT_ENOUGH and len(text[: limits.ID_BYTES + 1].encode()) > limits.ID_BYTES:
        return Unusable("too_long", f"`{field}` is longer than {limits.ID_BYTES} bytes")
    if "." in text and (whole := _WHOLE_WITH_A_POINT.fullmatch(text)):
        return whole[1]
    if "+" in text and (scientific := _SCIENTIFIC.fullmatch(text)):
        decimals, mark, exponent = scientific.groups("")
        number = Decimal(text.replace(",", "."))
        # R writes 100000 as 1e+05 and drops only zeros. A spreadsheet writes E, and drops any digit.
        is_exact = len(decimals) >= int(exponent) or mark == "e"
        return str(int(number)) if is_exact and number < 10**15 and number % 1 == 0 else _rounded(field)
    return text


def wrong_type(field: str, value: object) -> Unusable:
    found = _JSON_TYPES.get(type(value), "of another type")
    return Unusable("wrong_type", f"`{field}` is {found}; it must be a string or an integer")


def _number_text(field: str, value: object) -> str | Unusable:
    if type(value) is int:
        return identifier_text(field, str(value))
    if type(value) is float and value.is_integer():  # pandas keeps whole numbers so in a column with gaps
        return str(int(value)) if abs(value) < _EXACT_IN_A_FLOAT else _rounded(field)
    return wrong_type(field, value)


def _rounded(field: str) -> Unusable:
    return Unusable("rounded", f"`{field}` has lost digits to a spreadsheet or a float, as in 1.2E+17")
