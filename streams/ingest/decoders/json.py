"""Kafka records to JSON documents, and those in armwatch's own shape to columns."""

import codecs
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from streams.engine.log import Label, Skipped, Unusable
from streams.ingest.columns import Columns
from streams.model.records import Records

_CONFLUENT_FRAME = 5  # a zero byte, then a schema id


class _Event(msgspec.Struct, gc=False):
    """Decoding into a struct skips all other fields. Types are checked later, a column at a time."""

    experiment: Any = None
    arm: Any = None
    time: Any = None
    id: Any = None
    unit: Any = None
    metric: Any = None
    kind: Any = None


_decode_event = msgspec.json.Decoder(_Event).decode


def plain_columns(records: Records) -> Columns:
    events, settled = decode_all(records.values, _decode_event, _Event())
    # Spelled out, because the interpreter reads a named slot four times as fast as `attrgetter` does.
    values: dict[str, Sequence[Any]] = {
        "experiment": [event.experiment for event in events],
        "arm": [event.arm for event in events],
        "time": [event.time for event in events],
        "id": [event.id for event in events],
        "unit": [event.unit for event in events],
        "metric": [event.metric for event in events],
        "kind": [event.kind for event in events],
    }
    return Columns(records.offsets, records.stamps, values, records.keys, settled)


def decode_all(
    values: Sequence[bytes | None], decode: Callable[[Any], Any], blank: object
) -> tuple[list[Any], dict[int, Label]]:
    """A document for each value, with `blank` for those that have none, and the reason for each of those."""
    try:
        b"\n".join(values).decode()  # type: ignore[arg-type]  # the decoder checks only the fields that it keeps
        return list(map(decode, values)), {}
    except (TypeError, ValueError, RecursionError, msgspec.DecodeError):
        documents = [_decode_one(value, decode) for value in values]
    settled: dict[int, Label] = {row: each for row, each in enumerate(documents) if type(each) in (Unusable, Skipped)}
    for row in settled:
        documents[row] = blank
    return documents, settled


def _decode_one(value: bytes | None, decode: Callable[[Any], Any]) -> Any:
    if value is None:
        return Skipped("tombstone")
    framed = value.startswith(b"\0") and len(value) > _CONFLUENT_FRAME
    body = value[_CONFLUENT_FRAME:] if framed else value.removeprefix(codecs.BOM_UTF8)
    try:
        body.decode()
        return decode(body)
    except RecursionError:
        return Unusable("too_deep", "the JSON is nested too deeply")
    except (ValueError, msgspec.DecodeError) as error:
        if framed or value.startswith(b"Obj\1"):
            return Unusable("avro_or_protobuf", "the value looks like Avro or Protobuf; only JSON can be read")
        if isinstance(error, UnicodeDecodeError):
            return Unusable("not_utf8", "the value is not UTF-8 text; only JSON can be read, not Avro or Protobuf")
        if isinstance(error, msgspec.ValidationError) and _is_other_json(body):
            return Unusable("not_an_object", "the value is JSON, but not an object")
        return Unusable("not_json", "the value is not valid JSON")


def _is_other_json(body: bytes) -> bool:
    try:
        return not isinstance(msgspec.json.decode(body), dict)
    except (RecursionError, msgspec.DecodeError):
        return False
