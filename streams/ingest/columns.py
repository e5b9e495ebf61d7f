"""Raw field values, a column for each field, to the engine's items. Records, mappings and files all come this way.

Each column is first tried whole. Only one that holds something unusual is gone through value by value.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from streams.engine.log import ITEM, Label, Unusable
from streams.ingest.labels import Codebook, as_text
from streams.ingest.times import parse_alike
from streams.model import limits
from streams.model.arrays import Hashes, Ints, Structs
from streams.model.time import parse_time

FIELDS = ("experiment", "arm", "time", "id", "unit", "metric", "kind")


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
    items: Structs


def parse_columns(columns: Columns) -> Parsed:
    codebook = Codebook()
    items = parse_items(columns, codebook)
    return Parsed(codebook.labels, items)


def parse_items(columns: Columns, codebook: Codebook) -> Structs:
    size, settled = len(columns.offsets), dict(columns.settled)
    items = np.zeros(size, ITEM)
    items["offset"] = np.fromiter(columns.offsets, np.int64, size)
    items["stamp"] = np.fromiter(columns.stamps, np.int64, size).clip(-1, 2**43) * 1000
    items["label"] = codebook.encode(columns.values, columns.keys, size)
    for name in ("id", "unit"):
        if name in columns.values:
            items[name] = _hashes(name, columns.values[name], settled)
    items["time"] = _times(columns.values.get("time") or [None] * size, items["stamp"], settled)
    if settled:
        items["label"][list(settled)] = list(map(codebook.code, settled.values()))
    return items


def _hashes(name: str, values: Sequence[Any], settled: dict[int, Label]) -> Hashes:
    with suppress(TypeError):
        if all(0 < length <= limits.ID_BYTES // 4 for length in set(map(len, values))):  # a letter has up to 4 bytes
            return np.fromiter(map(xxh3_64_intdigest, map(str.encode, values)), np.uint64, len(values))
    hashes = np.zeros(len(values), np.uint64)
    for row, value in enumerate(values):
        if value is not None and (text := as_text(name, value, limits.ID_BYTES)):
            if isinstance(text, Unusable):
                settled.setdefault(row, text)
            else:
                hashes[row] = xxh3_64_intdigest(text.encode())
    return hashes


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
