"""Gives the texts of many envelopes' items their numbers, going through each distinct combination only once."""

import numpy as np

from streams.engine.ordering.inbox import Arrived
from streams.engine.storage.traits import METRIC, Traits
from streams.model.arrays import Flags, Ints, distinct


def describe(
    envelopes: list[Arrived], metrics: list[str | None], fates: Ints, wanted: Flags, traits: Traits, now: int
) -> Ints:
    """The number of each `wanted` item's texts, or 0. `fates` gives each item's place in `metrics`."""
    columns = {name: _column(envelopes, name) for name in sorted({name for each in envelopes for name in each.fields})}
    if any(metrics):
        codes: dict[str | None, int] = {None: 0}
        by_fate = np.array([codes.setdefault(metric, len(codes)) for metric in metrics])
        columns[METRIC] = by_fate[fates], list(codes)
    numbers = np.zeros(len(fates), np.int64)
    if not columns or not wanted.any():
        return numbers

    (rows,) = wanted.nonzero()
    combined = np.zeros(len(rows), np.int64)
    for column, texts in columns.values():
        if (int(combined.max()) + 1) * len(texts) >= 1 << 62:
            _, combined = distinct(combined)
        combined = combined * len(texts) + column[rows]
    firsts, places = distinct(combined)
    pairs = [
        [text and (name, text) for text in map(texts.__getitem__, column[rows[firsts]].tolist())]
        for name, (column, texts) in columns.items()
    ]
    numbers[rows] = np.array([traits.number(tuple(filter(None, each)), now) for each in zip(*pairs, strict=True)])[
        places
    ]
    return numbers


def _column(envelopes: list[Arrived], name: str) -> tuple[Ints, list[str | None]]:
    """Each item's code, and the texts of the codes."""
    codes: dict[str | None, int] = {None: 0}
    parts = []
    for each in envelopes:
        if name in each.fields:
            own = np.array([*(codes.setdefault(text, len(codes)) for text in each.fields[name]), 0])
            parts.append(own[each.values[:, list(each.fields).index(name)]])
        else:
            parts.append(np.zeros(len(each.items), np.int64))
    return np.concatenate(parts), list(codes)
