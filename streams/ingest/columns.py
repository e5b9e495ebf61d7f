"""Events on their way from records to items, with a column for each field."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from streams.engine.log import Label, Subject, Unusable
from streams.model.arrays import Ints, Structs

FIELDS = ("experiment", "arm", "time", "id", "unit", "metric", "kind")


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
        return Events(self.rows[indexes], picked(self.values, indexes), picked(self.extras, indexes))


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


def with_own_labels(labels: Sequence[Label], items: Structs) -> Parsed:
    """Only the labels that these items use. It renumbers the items in place."""
    codes = items["label"].copy()
    is_used = np.zeros(len(labels), bool)
    is_used[codes] = True
    (used,) = is_used.nonzero()
    new_codes = np.empty(len(labels), np.int64)
    new_codes[used] = np.arange(len(used))
    items["label"] = new_codes[codes]
    return Parsed([labels[code] for code in used.tolist()], items)


def picked(columns: Mapping[str, Sequence[Any]], indexes: Ints) -> dict[str, Sequence[Any]]:
    listed = indexes.tolist()
    return {name: [column[index] for index in listed] for name, column in columns.items()}
