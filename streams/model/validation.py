"""Checks a TOML table against a struct, with errors that name the key and suggest the near miss."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TypeVar

import msgspec

from streams.errors import InputError

Shape = TypeVar("Shape", bound=msgspec.Struct)

_PLAIN_WORDS = {"str": "text", "float": "a number", "int": "a whole number", "bool": "true or false"}
_PLAIN_WORDS |= {"object": "a table", "array": "a list"}


def read_table(table: object, shape: type[Shape], path: str) -> Shape:
    """No error quotes a value, because it may be a secret in the wrong place."""
    known = [each.encode_name for each in msgspec.structs.fields(shape)]
    for key in table if isinstance(table, dict) else ():
        if f"{key}_env" in known:
            raise InputError(f"{_join(path, key)}: a secret cannot be written in the file; use {key}_env or {key}_file")
        if key not in known:
            raise InputError(f"{_join(path, key)}: unknown key{suggest(key, known)}")
    try:
        return msgspec.convert(table, shape)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).replace(" | null", "").partition(" - at `$")
        problem = re.sub(r"`(\w+)`", lambda word: _PLAIN_WORDS.get(word[1], word[1]), problem)
        problem = problem.replace("Object missing required field", "missing the key")
        raise InputError(f"{_join(path, place.strip('`.'))}: {problem[0].lower()}{problem[1:]}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    near = get_close_matches(word, known, n=1) or [each for each in known if each.lower() == word.lower()]
    if near:
        return f"; did you mean {near[0]!r}?"
    return f"; the choices are {', '.join(known)}" if 0 < len(known) <= 20 else ""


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


def _join(path: str, key: str) -> str:
    return ".".join(filter(None, [path, key]))
