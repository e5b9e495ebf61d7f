"""Raw values, a column for each field, to the engine's items. Records, mappings and files all come this way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from streams.engine.log import ITEM, UNDATED, Label, Skipped, Subject, Unusable
from streams.ingest.identifiers import Placeholders, hash_identifiers
from streams.ingest.labels import Codebook
from streams.ingest.times import parse_times
from streams.model.arrays import Ints, Structs
from streams.model.records import Records
from streams.model.time import MILLISECOND

FIELDS = ("experiment", "arm", "time", "id", "unit", "metric", "kind")

_UNWATCHED = Skipped("unwatched")
_LATEST_STAMP_MS = 2**43


@dataclass
class Events:
    """The events that were found in some records, with their fields as they were written."""

    rows: Ints
    """The index of each one's record, in rising order."""
    values: dict[str, Sequence[Any]]
    """By field. A field that is missing here is absent in every event."""
    extras: dict[str, Sequence[Any]] = field(default_factory=dict)
    """Fields of the user's own, which were asked for by name."""

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, wanted: Sequence[Any]) -> "Events":
        """Those for which `wanted` is true."""
        if all(wanted):
            return self
        values, extras = (
            {name: list(compress(column, wanted)) for name, column in each.items()}
            for each in (self.values, self.extras)
        )
        return Events(self.rows[np.array(wanted, bool)], dict(values), dict(extras))

    def take(self, indexes: Ints) -> "Events":
        return Events(self.rows[indexes], _picked(self.values, indexes), _picked(self.extras, indexes))


class Parsed(NamedTuple):
    labels: list[Label]
    """Some may have no item."""
    items: Structs


class Columns(NamedTuple):
    """What each item was read from, row for row. A record that gave no event has None in every column."""

    offsets: Sequence[int]
    values: dict[str, Sequence[Any]]
    extras: dict[str, Sequence[Any]]


class Reading(NamedTuple):
    columns: Columns
    parsed: Parsed


class Found(NamedTuple):
    """A record that has neither an event nor a label in `settled` is in no watched experiment."""

    events: Events
    settled: dict[int, Label]
    """By index, the records that are known to hold no event."""


def with_subjects(found: Found, subject_of: Callable[[int], Subject | None]) -> Found:
    """`subject_of` tells what it can about the unusable record at an index."""
    settled = {
        row: replace(label, subject=subject_of(row)) if isinstance(label, Unusable) else label
        for row, label in found.settled.items()
    }
    return Found(found.events, settled)


def make_items(records: Records, found: Found, placeholders: Placeholders, codebook: Codebook) -> Structs:
    """An item for each event, and one for each record that has none, in offset order."""
    return _items_and_order(records, found, placeholders, codebook)[0]


def make_reading(records: Records, found: Found, placeholders: Placeholders) -> Reading:
    codebook = Codebook()
    items, order = _items_and_order(records, found, placeholders, codebook)
    values, extras = found.events.values, found.events.extras
    if order is not None:
        order = np.minimum(order, len(found.events))
        values, extras = (
            _picked({name: [*own, None] for name, own in each.items()}, order) for each in (values, extras)
        )
    return Reading(Columns(items["offset"].tolist(), values, extras), Parsed(codebook.labels, items))


def _items_and_order(
    records: Records, found: Found, placeholders: Placeholders, codebook: Codebook
) -> tuple[Structs, Ints | None]:
    """The order, if there is one, is that which was applied to the events followed by the records that have none."""
    events, settled = found
    is_eventless = np.ones(len(records.offsets), bool)
    is_eventless[events.rows] = False
    eventless = is_eventless.nonzero()[0]
    rows = np.concatenate([events.rows, eventless])

    items = np.zeros(len(rows), ITEM)
    items["offset"] = _as_array(records.offsets)[rows]
    items["stamp"] = _as_array(records.stamps).clip(-1, _LATEST_STAMP_MS)[rows] * MILLISECOND
    _fill(items[: len(events)], events.values, placeholders, codebook)
    if not len(eventless):
        return items, None

    others = items[len(events) :]
    others["time"] = UNDATED
    if len(settled) < len(eventless):
        others["label"] = codebook.code(_UNWATCHED)
    others["label"][eventless.searchsorted(list(settled))] = list(map(codebook.code, settled.values()))
    order = rows.argsort(kind="stable")
    return items.take(order), order


def _fill(items: Structs, values: Mapping[str, Sequence[Any]], placeholders: Placeholders, codebook: Codebook) -> None:
    codes = codebook.encode(values, len(items))
    faults: dict[int, Unusable]
    items["time"], faults = parse_times(values.get("time", ()), items["stamp"])
    for name in "unit", "id":
        if name in values:
            items[name], own_faults = hash_identifiers(name, values[name], placeholders)
            faults |= own_faults
    for row, fault in faults.items():
        codes[row] = codebook.rejecting(codes[row], fault)
    items["label"] = codes


def _as_array(numbers: Sequence[int]) -> Ints:
    if isinstance(numbers, range):
        return np.arange(numbers.start, numbers.stop, numbers.step)
    return np.fromiter(numbers, np.int64, len(numbers))


def _picked(columns: Mapping[str, Sequence[Any]], indexes: Ints) -> dict[str, Sequence[Any]]:
    listed = indexes.tolist()
    return {name: [column[index] for index in listed] for name, column in columns.items()}
