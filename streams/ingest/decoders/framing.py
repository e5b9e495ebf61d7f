"""Confluent's framing, by which a record names its schema, and the decoder of records that are read one by one."""

import struct
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from streams.engine.log import Label, Skipped, Unusable
from streams.ingest.decoders import Decoded
from streams.model.records import Records

SchemaId = int | uuid.UUID

Reader = Callable[[bytes, int], Any]
"""From a value and the position after its schema's id, the document."""

_ID_HEADER = "__value_schema_id"
_USUAL_FRAME_BYTES = 5
_FRAME_BYTES = {b"\0": _USUAL_FRAME_BYTES, b"\1": 17}
"""By the first byte: before a number, and before a GUID."""
_DAMAGE = (ValueError, LookupError, ArithmeticError, struct.error)


class UnusableSchema(Exception):
    """No record that names this schema can be read, however long one waits."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.label = Unusable(reason, detail)


class FramedDecoder:
    """`reader_for` gives the reader of a schema. It is asked with None for records that name none."""

    def __init__(self, format_name: str, reader_for: Callable[[SchemaId | None], Reader]) -> None:
        self._reader_for = reader_for
        self._readers: dict[bytes, Reader] = {}
        self._damaged = Unusable(f"not_{format_name.lower()}", f"the value is not valid {format_name} for its schema")

    def decode(self, records: Records) -> Decoded:
        documents: list[Any] = [None] * len(records.values)
        settled: dict[int, Label] = {}
        # A schema that is missing now is asked for again with the next batch.
        unusable: dict[bytes, Label] = {}
        known = self._readers.get
        for row, value in enumerate(_with_ids_from_headers(records)):
            try:
                if value is None:
                    settled[row] = Skipped("tombstone")
                elif read := known(value[:_USUAL_FRAME_BYTES]):
                    documents[row] = read(value, _USUAL_FRAME_BYTES)
                elif (frame := _frame_of(value)) in unusable:
                    settled[row] = unusable[frame]
                else:
                    documents[row] = (known(frame) or self._learn(frame))(value, len(frame))
            except UnusableSchema as error:
                settled[row] = unusable[frame] = error.label
            except RecursionError:
                settled[row] = Unusable("too_deep", "the value is nested too deeply")
            except _DAMAGE:
                settled[row] = self._damaged
        return Decoded(documents, settled)

    def _learn(self, frame: bytes) -> Reader:
        schema_id: SchemaId | None = None
        if frame:
            schema_id = uuid.UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:])
        self._readers[frame] = self._reader_for(schema_id)
        return self._readers[frame]


def _frame_of(value: bytes) -> bytes:
    size = _FRAME_BYTES.get(value[:1], 0)
    if len(value) < size:
        raise ValueError("it ends inside its schema's id")
    return value[:size]


def _with_ids_from_headers(records: Records) -> Sequence[bytes | None]:
    """Newer producers can put in a header what would otherwise begin the value."""
    if not any(records.headers):
        return records.values
    return [
        None if value is None else (dict(headers or ()).get(_ID_HEADER) or b"") + value
        for value, headers in zip(records.values, records.headers, strict=True)
    ]
