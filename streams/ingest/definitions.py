"""The records of the experiments topic: JSON with a format version, keyed by experiment."""

import msgspec
import numpy as np

from streams.engine.log import ITEM, Declared, Label, Unusable
from streams.errors import NewerFormat
from streams.ingest.columns import Parsed
from streams.model.records import Records
from streams.model.settings import Definition

DEFINITION_VERSION = 1


class _Versioned(msgspec.Struct):
    version: int


class _Stored(_Versioned):
    definition: Definition


def encode_definition(definition: Definition) -> bytes:
    return msgspec.json.encode(_Stored(DEFINITION_VERSION, definition))


def decode_definition(value: bytes | None) -> Definition | None:
    """None if armwatch did not write the record."""
    try:
        version = msgspec.json.decode(value or b"", type=_Versioned).version
        if version > DEFINITION_VERSION:
            raise NewerFormat("an experiment's definition", version, DEFINITION_VERSION)
        return msgspec.json.decode(value or b"", type=_Stored).definition
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None


def parse_definitions(records: Records) -> Parsed:
    stray = Unusable("not_a_definition", "only `armwatch experiments` may write to this topic")
    labels: list[Label] = [Declared(each) if each else stray for each in map(decode_definition, records.values)]
    items = np.zeros(len(labels), ITEM)
    items["label"], items["offset"] = np.arange(len(labels)), records.offsets
    return Parsed(labels, items)
