"""Raw values, a column for each field, to the engine's items. Records, mappings and files all come this way."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streams.engine.log import ITEM, UNDATED, Skipped
from streams.ingest.columns import Columns, Found, Parsed, Reading, picked, with_own_labels
from streams.ingest.identifiers import IdentifierColumn, Placeholders
from streams.ingest.labels import Codebook
from streams.ingest.times import parse_times
from streams.model.arrays import Ints, Structs, concatenate
from streams.model.records import RECORD_BYTES, Records
from streams.model.time import MILLISECOND

_UNWATCHED = Skipped("unwatched")
_LATEST_STAMP_MS = 2**43
_DRAFT_ROWS = 8000


class ItemTable:
    """An item for each event, and one for each record that has none, in offset order.

    It has two paces. Work on Python objects is quickest in slices so small that they stay in the processor's cache,
    and is done as each is added. NumPy's work has fixed costs, so it waits for a draft of many slices.
    """

    def __init__(self, placeholders: Placeholders, codebook: Codebook) -> None:
        self._placeholders, self._codebook = placeholders, codebook
        self._draft = _Draft(codebook)
        self._tables: list[Structs] = []

    def __len__(self) -> int:
        return sum(map(len, self._tables)) + len(self._draft)

    def add(self, records: Records, found: Found) -> None:
        if len(self._draft) >= _DRAFT_ROWS or self._draft.bytes >= RECORD_BYTES:
            self._tables.append(self._draft.finish(self._placeholders)[0])
            self._draft = _Draft(self._codebook)
        self._draft.add(records, found)

    def finish(self) -> Parsed:
        last, _ = self._draft.finish(self._placeholders)
        return with_own_labels(self._codebook.labels, concatenate([*self._tables, last]))


def make_reading(records: Records, found: Found, placeholders: Placeholders) -> Reading:
    codebook = Codebook()
    draft = _Draft(codebook)
    draft.add(records, found)
    items, order = draft.finish(placeholders)
    values, extras = found.events.values, found.events.extras
    if order is not None:
        order = np.minimum(order, len(found.events))
        values, extras = (
            picked({name: [*own, None] for name, own in each.items()}, order) for each in (values, extras)
        )
    return Reading(Columns(items["offset"].tolist(), values, extras), Parsed(codebook.labels, items))


class _Draft:
    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook
        self.bytes = 0
        # For each record.
        self._offsets: list[Ints] = []
        self._stamps: list[int] = []
        self._settled: dict[int, int] = {}
        # For each event.
        self._rows: list[Ints] = []
        self._codes: list[int] = []
        self._times: list[Any] = []
        self._identifiers = [IdentifierColumn("unit"), IdentifierColumn("id")]

    def __len__(self) -> int:
        return max(len(self._stamps), len(self._codes))

    def add(self, records: Records, found: Found) -> None:
        events, settled = found
        before = len(self._stamps)
        self.bytes += records.size
        self._offsets.append(_as_array(records.offsets))
        self._stamps += records.stamps
        self._settled |= {before + row: self._codebook.code(label) for row, label in settled.items()}
        self._rows.append(events.rows + before)
        self._codes += self._codebook.encode(events.values, len(events))
        self._times += events.values.get("time") or [None] * len(events)
        for column in self._identifiers:
            column.extend(events.values.get(column.field) or [None] * len(events))

    def finish(self, placeholders: Placeholders) -> tuple[Structs, Ints | None]:
        """Also gives the order, if any, that was applied to the events followed by the records that have none."""
        event_rows = np.concatenate(self._rows)
        is_eventless = np.ones(len(self._stamps), bool)
        is_eventless[event_rows] = False
        (eventless,) = is_eventless.nonzero()
        rows = np.concatenate([event_rows, eventless])

        items = np.zeros(len(rows), ITEM)
        items["offset"] = np.concatenate(self._offsets)[rows]
        items["stamp"] = _as_array(self._stamps).clip(-1, _LATEST_STAMP_MS)[rows] * MILLISECOND
        self._fill(items[: len(event_rows)], placeholders)
        if not len(eventless):
            return items, None

        others = items[len(event_rows) :]
        others["time"] = UNDATED
        if len(self._settled) < len(eventless):
            others["label"] = self._codebook.code(_UNWATCHED)
        others["label"][eventless.searchsorted(list(self._settled))] = list(self._settled.values())
        order = rows.argsort(kind="stable")
        return items.take(order), order

    def _fill(self, items: Structs, placeholders: Placeholders) -> None:
        items["time"], faults = parse_times(self._times, items["stamp"])
        for column in self._identifiers:
            items[column.field], own_faults = column.hashes(placeholders)
            faults |= own_faults
        codes = _as_array(self._codes)
        for row, fault in faults.items():
            codes[row] = self._codebook.rejecting(codes[row], fault)
        items["label"] = codes


def _as_array(numbers: Sequence[int]) -> Ints:
    if isinstance(numbers, range):
        return np.arange(numbers.start, numbers.stop, numbers.step)
    return np.fromiter(numbers, np.int64, len(numbers))
