"""Raw field values, a column for each field, to the engine's items. Records, mappings and files all come this way.

Each column is first tried whole. Only one that holds something unusual is gone through value by value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from streams.engine import limits
from streams.engine.log import ITEM, Label, Subject, Unusable
from streams.engine.units import Hashes, Ints, Table
from streams.formats.times import parse_alike, parse_time

FIELDS = ("experiment", "arm", "time", "id", "unit", "metric", "kind")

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
    items: Table


def parse_columns(columns: Columns) -> Parsed:
    size, settled = len(columns.offsets), dict(columns.settled)
    absent = [None] * size

    def texts(name: str, most_bytes: int) -> Sequence[str | None]:
        return _texts(name, columns.values[name], most_bytes, settled) if name in columns.values else absent

    items = np.empty(size, ITEM)
    items["offset"] = columns.offsets
    items["stamp"] = np.array(columns.stamps, np.int64).clip(-1, 2**43) * 1000
    experiments, arms, metrics, kinds = (
        texts(name, limits.NAME_BYTES) for name in ("experiment", "arm", "metric", "kind")
    )
    if columns.keys is not None and not (all(experiments) and all(arms)):
        from_keys = list(map(_split_key, columns.keys))
        experiments = [name or key[0] for name, key in zip(experiments, from_keys, strict=True)]
        arms = [name or key[1] for name, key in zip(arms, from_keys, strict=True)]
    items["id"], items["unit"] = (_hashes(texts(name, limits.ID_BYTES)) for name in ("id", "unit"))
    items["time"] = _times(columns.values.get("time", absent), items["stamp"], settled)

    rows: list[Any] = list(zip(experiments, arms, metrics, kinds, strict=True))
    for row, label in settled.items():
        rows[row] = label
    codes = dict(zip(dict.fromkeys(rows), count()))
    items["label"] = np.fromiter(map(codes.__getitem__, rows), np.int64, size)
    return Parsed([_subject(*row) if type(row) is tuple else row for row in codes], items)


def _texts(name: str, values: Sequence[Any], most_bytes: int, settled: dict[int, Label]) -> Sequence[str | None]:
    kinds = set(map(type, values))
    if kinds <= {str, type(None)} and max(map(len, filter(None, values)), default=0) * 4 <= most_bytes:
        return values
    texts: list[str | None] = []
    for row, value in enumerate(values):
        text = as_text(name, value, most_bytes)
        if isinstance(text, Unusable):
            settled.setdefault(row, text)
        texts.append(None if isinstance(text, Unusable) else text)
    return texts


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


@lru_cache(maxsize=4096)
def _split_key(key: bytes | None) -> tuple[str | None, str | None]:
    try:
        experiment, colon, arm = (key or b"").decode().rpartition(":")
    except UnicodeDecodeError:
        return None, None
    return (experiment, arm) if colon else (None, None)


def _hashes(texts: Sequence[str | None]) -> Hashes:
    return np.array([xxh3_64_intdigest(text.encode()) if text else 0 for text in texts], np.uint64)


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
def _subject(experiment: str | None, arm: str | None, metric: str | None, kind: str | None) -> Label:
    if not experiment or not arm:
        name = "arm" if experiment else "experiment"
        return Unusable(f"missing_{name}", f"there is no `{name}`, and no key of the form experiment:arm")
    if max(len(experiment.encode()), len(arm.encode())) > limits.NAME_BYTES:
        return Unusable("too_long", f"a name in the key is longer than {limits.NAME_BYTES} bytes")
    if kind and kind not in ("adverse", "exposure"):
        return Unusable("unknown_kind", '`kind` must be "adverse" or "exposure"')
    return Subject(experiment, arm, metric or None, kind == "exposure")
