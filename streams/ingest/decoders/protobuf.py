"""Protobuf messages to documents.

Protobuf's own JSON form would not do: it leaves out an arm whose number is 0, quotes 64-bit numbers, and writes ids
that are bytes in base64. OpenTelemetry's messages are the exception, and read as its `otlp_json` encoding has them.
"""

import base64
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.json_format import Error as JsonFormatError
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from streams.ingest.decoders import values
from streams.ingest.decoders.avro import read_long
from streams.ingest.decoders.descriptors import registered_file
from streams.ingest.decoders.framing import Reader, SchemaId

_Convert = Callable[[Any], Any]

_JSON_FORMS = "Struct", "Value", "ListValue", "Duration", "FieldMask"
_WELL_KNOWN: dict[str, _Convert] = {
    "google.protobuf.Timestamp": lambda time: values.time_text(time.seconds * 10**6 + time.nanos // 1000),
    "confluent.type.Decimal": lambda decimal: values.decimal_number(decimal.value, decimal.scale),
    **{f"google.protobuf.{name}": MessageToDict for name in _JSON_FORMS},
}
_OTLP_IDS = "traceId", "spanId", "parentSpanId"


def reader_of(schemas: Sequence[tuple[str, str]]) -> Reader:
    """For the last of the named schemas. Each record says which of that file's messages it is."""
    file = registered_file(schemas)

    @cache
    def parser_at(indexes: tuple[int, ...]) -> Callable[[bytes], Any]:
        message = list(file.message_types_by_name.values())[indexes[0]]
        for index in indexes[1:]:
            message = message.nested_types[index]
        return _parser(message)

    def read(data: bytes, start: int) -> Any:
        indexes, start = _message_indexes(data, start)
        return parser_at(indexes)(data[start:])

    return read


def readers_of_message(message: Descriptor) -> Callable[[SchemaId | None], Reader]:
    """Every record is this message, whether or not it names a schema. No message can begin as a frame does."""
    parse = _parser(message)

    def read_bare(data: bytes, start: int) -> Any:
        return parse(data)

    def read_framed(data: bytes, start: int) -> Any:
        return parse(data[_message_indexes(data, start)[1] :])

    return lambda schema_id: read_bare if schema_id is None else read_framed


def _message_indexes(data: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """The path to a message in its file, whose numbers are written as Avro writes them. An empty one is the first."""
    count, at = read_long(data, at)
    indexes = []
    for _ in range(count):
        index, at = read_long(data, at)
        indexes.append(index)
    if min([count, *indexes]) < 0:
        raise ValueError("an index is negative")
    return tuple(indexes) or (0,), at


def _parser(message: Descriptor) -> Callable[[bytes], Any]:
    from_bytes = GetMessageClass(message).FromString
    convert = _as_otlp_json if message.full_name.startswith("opentelemetry.proto.") else _Converters().of(message)

    def parse(data: bytes) -> Any:
        try:
            return convert(from_bytes(data))
        except (DecodeError, JsonFormatError) as error:
            raise ValueError(str(error)) from None

    return parse


class _Converters:
    def __init__(self) -> None:
        self._by_name = dict(_WELL_KNOWN)

    def of(self, message: Descriptor) -> _Convert:
        if message.file.name == "google/protobuf/wrappers.proto":
            convert = self._of_value(message.fields[0])
            return lambda wrapper: convert(wrapper.value)
        if message.full_name not in self._by_name:
            fields: list[tuple[str, str, bool, _Convert]] = []
            self._by_name[message.full_name] = _as_record(fields)  # before its fields, which may refer to it
            fields += [(each.name, each.json_name, each.has_presence, self._of_field(each)) for each in message.fields]
        return self._by_name[message.full_name]

    def _of_field(self, field: FieldDescriptor) -> _Convert:
        if field.message_type and field.message_type.GetOptions().map_entry:
            convert = self._of_value(field.message_type.fields_by_name["value"])
            return lambda entries: {_key_text(key): convert(entries[key]) for key in sorted(entries)}
        convert = self._of_value(field)
        return (lambda items: list(map(convert, items))) if field.is_repeated else convert

    def _of_value(self, field: FieldDescriptor) -> _Convert:
        if field.message_type:
            return self.of(field.message_type)
        if field.enum_type:
            names = {each.number: each.name for each in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        if field.type in (field.TYPE_FLOAT, field.TYPE_DOUBLE):
            return values.finite
        # In proto2, text that is not UTF-8 comes as bytes too.
        return lambda value: values.bytes_text(value) if type(value) is bytes else value


def _as_record(fields: list[tuple[str, str, bool, _Convert]]) -> _Convert:
    def convert(message: Any) -> dict[str, Any]:
        record = {}
        for name, json_name, has_presence, convert_field in fields:
            if not has_presence or message.HasField(name):
                record[name] = record[json_name] = convert_field(getattr(message, name))
        return record

    return convert


def _key_text(key: object) -> str:
    return str(key).lower() if isinstance(key, bool) else str(key)


def _as_otlp_json(message: Any) -> Any:
    return _with_hex_ids(MessageToDict(message, use_integers_for_enums=True))


def _with_hex_ids(node: Any) -> Any:
    if isinstance(node, list):
        for item in node:
            _with_hex_ids(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in _OTLP_IDS:
                node[key] = base64.b64decode(value).hex()
            elif key != "attributes":
                _with_hex_ids(value)
    return node
