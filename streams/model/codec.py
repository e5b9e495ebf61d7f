"""Structs to and from JSON and plain values, with times, durations and rates in the words that people write."""

from functools import cache
from typing import Any, TypeVar

import msgspec

from streams.model.time import Duration, Rate, Time

Shape = TypeVar("Shape")

UNDECODABLE = (msgspec.DecodeError, ValueError, RecursionError)
"""All that bytes from outside can make a decoder raise."""


def to_words(value: object) -> str:
    if isinstance(value, Time | Duration | Rate):
        return str(value)
    raise NotImplementedError(f"cannot encode {type(value).__name__}")


def from_words(kind: Any, value: object) -> object:
    return kind.read(value)


encode = msgspec.json.Encoder(enc_hook=to_words).encode


def decode(data: bytes, shape: type[Shape]) -> Shape:
    decoded: Shape = _decoder(shape).decode(data)  # type: ignore[arg-type]
    return decoded


def to_plain(value: object) -> Any:
    """Dicts, lists, text and numbers: just what a reader of the JSON gets."""
    return msgspec.json.decode(encode(value))


def from_plain(value: object, shape: type[Shape]) -> Shape:
    return msgspec.convert(value, shape, dec_hook=from_words)


@cache
def _decoder(shape: Any) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(shape, dec_hook=from_words)
