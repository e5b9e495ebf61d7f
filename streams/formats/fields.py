"""Raw field values, a column for each field, to the engine's items. Records, mappings and files all come this way.

Each column is first tried whole. Only one that holds something unusual is gone through value by value.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, starmap
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from streams.engine import limits
from streams.engine.log import ITEM, Label, Subject, Unusable
from streams.engine.units import Hashes, Ints, Table
from streams.formats.distinct import dictionary_encode
from streams.formats.times import parse_alike, parse_time

FIELDS = ("experiment", "arm", "time", "id", "unit", "metric", "kind")

_NAMES = ("experiment", "arm", "metric", "kind")
_JSON_TYPES = {list: "an array", dict: "an object", float: "a fractional number", bool: "a boolean"}


@dataclass
class Columns:
    """One row for each event, and one for each record that gave none."""

    offsets: Sequence[int]
    stamps: Sequence[int]
    """Record timestamps in milliseconds, negative where there is none."""
    values: dict[str, Sequence[Any]]
    """By field. A field that is missing here is absent in every row."""
    keys: Sequence[bytes | None] | None = None
    settled: dict[int, Label] = field(default_factory=dict)
    """Rows that are already known not to be events."""


class Parsed(NamedTuple):
    labels: list[Label]
    """Some may have no item."""
    items: Table


def parse_columns(columns: Columns) -> Parsed:
    size, settled = len(columns.offsets), dict(columns.settled)
    items = np.zeros(size, ITEM)
    items["offset"] = np.fromiter(columns.offsets, np.int64, size)
    items["stamp"] = np.fromiter(columns.stamps, np.int64, size).clip(-1, 2**43) * 1000
    labels, items["label"] = _labels(columns)
    for name in ("id", "unit"):
        if name in columns.values:
            items[name] = _hashes(name, columns.values[name], settled)
    items["time"] = _times(columns.values.get("time") or [None] * size, items["stamp"], settled)
    if settled:
        codes = {label: code for code, label in enumerate(dict.fromkeys(settled.values()), len(labels))}
        items["label"][list(settled)] = [codes[label] for label in settled.values()]
        labels += codes
    return Parsed(labels, items)


def _labels(columns: Columns) -> tuple[list[Label], Ints]:
    """The distinct labels, and each row's index among them."""
    size = len(columns.offsets)
    names = [columns.values.get(name) or [None] * size for name in _NAMES]
    try:
        distinct, codes = dictionary_encode(zip(*names, strict=True), size)
        # True, 1 and 1.0 are one key to a dict, and a huge name must not stay in the cache.
        found = set(chain.from_iterable(distinct)) - {None}
        plain = set(map(type, found)) <= {str} and max(map(len, found), default=0) <= limits.NAME_BYTES
    except TypeError:
        plain = False
    if not plain:
        names = [
            [as_text(name, each, limits.NAME_BYTES) for each in own] for name, own in zip(_NAMES, names, strict=True)
        ]
        distinct, codes = dictionary_encode(zip(*names, strict=True), size)
    if columns.keys is not None and not all(experiment and arm for experiment, arm, _, _ in distinct):
        keys = list(map({key: _split_key(key) for key in set(columns.keys)}.__getitem__, columns.keys))
        names[:2] = ([name or key[part] for name, key in zip(names[part], keys, strict=True)] for part in (0, 1))
        distinct, codes = dictionary_encode(zip(*names, strict=True), size)
    return list(starmap(_subject, distinct)), codes


def _hashes(name: str, values: Sequence[Any], settled: dict[int, Label]) -> Hashes:
    with suppress(TypeError):
        encoded = list(map(str.encode, values))
        if all(encoded) and max(map(len, encoded), default=0) <= limits.ID_BYTES:
            return np.fromiter(map(xxh3_64_intdigest, encoded), np.uint64, len(values))
    hashes = np.zeros(len(values), np.uint64)
    for row, value in enumerate(values):
        if value is not None and (text := as_text(name, value, limits.ID_BYTES)):
            if isinstance(text, Unusable):
                settled.setdefault(row, text)
            else:
                hashes[row] = xxh3_64_intdigest(text.encode())
    return hashes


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
    most = limits.NAME_BYTES + 1  # enough to be refused
    return (experiment[:most], arm[:most]) if colon else (None, None)


def _times(values: Sequence[Any], stamps: Ints, settled: dict[int, Label]) -> Ints:
    if (times := parse_alike(values)) is not None:
        return times
    times = stamps.copy()
    given = [row for row, value in enumerate(values) if value is not None and value != ""]
    if len(given) < len(values) and (alike := parse_alike([values[row] for row in given])) is not None:
        times[given] = alike
    else:
        for row in given:
            try:
                times[row] = parse_time(values[row])
            except ValueError as error:
                settled.setdefault(row, Unusable("bad_time", f"`time` {error}"))
    for row in (times < 0).nonzero()[0].tolist():
        settled.setdefault(row, Unusable("missing_time", "there is no `time`, and no record timestamp to stand in"))
    return times


@lru_cache(maxsize=65_536)
def _subject(*names: Any) -> Label:
    for name, value in zip(_NAMES, names, strict=True):
        if isinstance(
            fault := value if isinstance(value, Unusable) else as_text(name, value, limits.NAME_BYTES), Unusable
        ):
            return fault
    experiment, arm, metric, kind = names
    if not experiment or not arm:
        name = "arm" if experiment else "experiment"
        return Unusable(f"missing_{name}", f"there is no `{name}`, and no key of the form experiment:arm")
    if kind and kind not in ("adverse", "exposure"):
        return Unusable("unknown_kind", '`kind` must be "adverse" or "exposure"')
    return Subject(experiment, arm, metric or None, kind == "exposure")
