"""Checks a table against a struct, with errors that name the key and suggest the near miss."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeVar, get_args, get_origin

import msgspec

from streams.errors import InputError
from streams.model import codec
from streams.model.names import suggest

Shape = TypeVar("Shape", bound=msgspec.Struct)

_PLAIN_WORDS = {"str": "text", "float": "a number", "int": "a whole number", "bool": "true or false"}
_PLAIN_WORDS |= {"object": "a table", "array": "a list", "object | array": "a table or a list"}
_PLAIN_WORDS |= {"int | float": "a number"}


def read_table(table: object, shape: type[Shape], path: str) -> Shape:
    """No error quotes a value of unknown meaning, because it may be a secret in the wrong place."""
    if isinstance(table, dict):
        _check_keys(table, shape, path)
    try:
        return codec.from_plain(table, shape)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error), path)) from None


def choice(value: str, choices: Iterable[str]) -> str:
    if value not in choices:
        raise ValueError(f"{value!r} is not known{suggest(value, choices)}")
    return value


@contextmanager
def at_key(path: str) -> Iterator[None]:
    """Turns a ValueError into an error about this key."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _check_keys(table: dict[str, object], shape: type[msgspec.Struct], path: str) -> None:
    types = {each.encode_name: each.type for each in msgspec.structs.fields(shape)}
    for key, value in table.items():
        if f"{key}_env" in types:
            raise InputError(f"{_join(path, key)}: a secret cannot be written in the file; use {key}_env or {key}_file")
        if key not in types:
            raise InputError(f"{_join(path, key)}: unknown key{suggest(key, types)}")
        if get_origin(types[key]) is Literal and isinstance(value, str):
            with at_key(_join(path, key)):
                choice(value, get_args(types[key]))


def _in_plain_words(message: str, path: str) -> str:
    problem, _, place = message.replace(" | null", "").partition(" - at `$")
    path = _join(path, place.strip("`."))
    if own := re.match(r"([a-z_]+(?:\[\d+\])?): ", problem):  # from the struct's own checks
        return f"{_join(path, own[1])}: {problem[own.end() :]}"
    problem = re.sub(r"`([\w |]+)`", lambda word: _PLAIN_WORDS.get(word[1], word[1]), problem)
    problem = problem.replace("Object missing required field", "missing the key")
    return f"{path}: {problem[0].lower()}{problem[1:]}"


def _join(path: str, key: str) -> str:
    return ".".join(filter(None, [path, key]))
