"""The fields that say what an event is about, to labels. Each distinct combination is examined only once."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streams.engine.log import Label, Subject, Unusable
from streams.model import limits
from streams.model.arrays import Ints

_NAMES = ("experiment", "arm", "metric", "kind")
_JSON_TYPES = {list: "an array", dict: "an object", float: "a fractional number", bool: "a boolean"}


class Codebook(dict[tuple[Any, ...], int]):
    """Numbers labels as they turn up. Items that were parsed with one codebook can be joined.

    It is itself the dict from a row's names to their code, so that a known row costs no Python call.
    """

    def __init__(self) -> None:
        self._codes: dict[Label, int] = {}

    def __missing__(self, names: tuple[Any, ...]) -> int:
        """Raises a TypeError for names that must go through `as_text` first."""
        code = self[names] = self.code(_subject(*names))
        return code

    @property
    def labels(self) -> list[Label]:
        return list(self._codes)

    def code(self, label: Label) -> int:
        return self._codes.setdefault(label, len(self._codes))

    def encode(self, values: Mapping[str, Sequence[Any]], keys: Sequence[bytes | None] | None, size: int) -> Ints:
        """Each row's code. A record's key stands in for a missing experiment or arm."""
        names = [values.get(name) or [None] * size for name in _NAMES]
        if keys is not None and not (all(names[0]) and all(names[1])):
            halves = list(map({key: _split_key(key) for key in set(keys)}.__getitem__, keys))
            for half in 0, 1:
                pairs = zip(names[half], halves, strict=True)
                names[half] = [key[half] if name is None or name == "" else name for name, key in pairs]
        try:
            return self._look_up(names, size)
        except TypeError:
            columns = zip(_NAMES, names, strict=True)
            return self._look_up(
                [[as_text(name, each, limits.NAME_BYTES) for each in own] for name, own in columns], size
            )

    def _look_up(self, names: Sequence[Sequence[Any]], size: int) -> Ints:
        return np.fromiter(map(self.__getitem__, zip(*names, strict=True)), np.int64, size)


def as_text(name: str, value: object, most_bytes: int) -> str | Unusable | None:
    if value is None:
        return None
    if isinstance(value, bool) and name not in ("id", "unit"):
        return "true" if value else "false"
    if not isinstance(value, str | int) or isinstance(value, bool):
        found = _JSON_TYPES.get(type(value), "of another type")
        return Unusable("wrong_type", f"`{name}` is {found}; it must be a string or an integer")
    text = str(value)
    if len(text.encode()) > most_bytes:
        return Unusable("too_long", f"`{name}` is longer than {most_bytes} bytes")
    return text


def _split_key(key: bytes | None) -> tuple[str | None, str | None]:
    try:
        experiment, colon, arm = (key or b"").decode().rpartition(":")
    except UnicodeDecodeError:
        return None, None
    return (experiment, arm) if colon else (None, None)


@lru_cache(maxsize=65_536)
def _subject(*names: Any) -> Label:
    # What raises is not cached. That matters, because True, 1 and 1.0 are one key, and a huge name must not stay.
    for name, value in zip(_NAMES, names, strict=True):
        if not isinstance(value, Unusable) and as_text(name, value, limits.NAME_BYTES) != value:
            raise TypeError
    if fault := next((value for value in names if isinstance(value, Unusable)), None):
        return fault
    experiment, arm, metric, kind = names
    if not experiment or not arm:
        name = "arm" if experiment else "experiment"
        return Unusable(f"missing_{name}", f"there is no `{name}`, and no key of the form experiment:arm")
    if kind and kind not in ("adverse", "exposure"):
        return Unusable("unknown_kind", '`kind` must be "adverse" or "exposure"')
    return Subject(experiment, arm, metric or None, kind == "exposure")
