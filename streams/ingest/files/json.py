"""JSON Lines, one JSON array, or documents that are each spread over several lines."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from streams.errors import InputError
from streams.ingest.decoders.json import JsonDecoder
from streams.ingest.files.rows import DocumentRows

COMMENT_MARKS = ("#", "//", "```")

_DECODER = JsonDecoder()
_BETWEEN_DOCUMENTS = re.compile(r"(?:[\s,]+|(?:#|//|```)[^\n]*\n)*")
_LONGEST_TOKEN = 64
_SHORT_DOCUMENT = 1 << 16


def line_rows(lines: Iterator[str], size: int) -> Iterator[DocumentRows]:
    numbered = enumerate(lines, 1)
    while some := list(islice(numbered, size)):
        some = [each for each in some if each[1][0] == "{" or _holds_data(each[1])]
        documents, settled = _DECODER.decode_values([line.encode() for _, line in some])
        yield DocumentRows([number for number, _ in some], documents, settled)


def spread_rows(blocks: Iterator[str], size: int) -> Iterator[DocumentRows]:
    documents = _Scanner(blocks).documents()
    while some := list(islice(documents, size)):
        yield DocumentRows([line for line, _ in some], [document for _, document in some])


def _holds_data(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(COMMENT_MARKS)


class _Scanner:
    """Keeps only as much text as the next document needs."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks
        self._text = ""
        self._at = 0
        self._line = 1
        self._decoder = json.JSONDecoder(parse_constant=lambda _: None)

    def documents(self) -> Iterator[tuple[int, Any]]:
        """Each with its first line. The items of an outermost array are documents."""
        is_in_array = False
        while letter := self._next_letter():
            if letter == ("]" if is_in_array else "["):
                is_in_array = not is_in_array
                self._advance(self._at + 1)
            else:
                yield self._line, self._document()
        if is_in_array:
            raise InputError("its JSON array is cut short")

    def _next_letter(self) -> str:
        while True:
            between = _BETWEEN_DOCUMENTS.match(self._text, self._at)
            assert between
            self._advance(between.end())
            if self._at < len(self._text) and self._text[self._at] not in "#/`":
                return self._text[self._at]
            if "\n" in self._text[self._at :] or not self._read_more():
                return "" if not _holds_data(self._text[self._at :]) else self._text[self._at]

    def _document(self) -> Any:
        while True:
            try:
                document, end = self._decoder.raw_decode(self._text, self._at)
                if self._text.find("\\u", self._at, end) >= 0:  # the standard decoder lets half a letter through
                    msgspec.json.encode(document)
            except json.JSONDecodeError as error:
                may_be_cut = error.pos > len(self._text) - _LONGEST_TOKEN or error.msg.startswith("Unterminated")
                if may_be_cut and self._read_more():
                    continue
                line = self._line + self._text.count("\n", self._at, error.pos)
                cause = (
                    "is cut short" if error.pos >= len(self._text.rstrip()) else f"is not valid: {error.msg.lower()}"
                )
                raise InputError(f"its JSON {cause}, on line {line}") from None
            except (ValueError, RecursionError):
                raise InputError(f"the JSON that begins on line {self._line} is not valid") from None
            self._advance(end)
            return document

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        """Whether there was more. For a long document it doubles what is held, so as not to parse it many times."""
        rest = self._text[self._at :]
        pieces = [rest]
        added = 0
        for block in self._blocks:
            pieces.append(block)
            added += len(block)
            if added > len(rest) or (added and len(rest) < _SHORT_DOCUMENT):
                break
        if added:
            self._text = "".join(pieces)
            self._at = 0
        return added > 0
