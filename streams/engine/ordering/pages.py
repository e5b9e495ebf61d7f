"""A priority queue of events that lives in rows, so that a backlog of any size is sorted in fixed memory.

Events are kept in sorted pages, each known by its first event. To pop, merge the pages that begin first: whatever
lies before the beginning of the next page is in order, and the rest goes back as new pages.
"""

import struct
from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streams.engine.events import EVENT, in_time_order
from streams.engine.storage.rows import Rows
from streams.model.arrays import Structs, concatenate
from streams.model.packing import pack, unpack

PAGE_EVENTS = 4096
_KEY = struct.Struct(">Iqqqqq")


class Page(NamedTuple):
    """All of this is in the row's key, so that opening a shard reads no page."""

    first_queue: int
    first_time: int
    serial: int
    size: int
    earliest: int
    latest: int


class Pages:
    def __init__(self, rows: Rows, prefix: bytes) -> None:
        self._rows = rows
        self._prefix = prefix
        self._pages: list[Page] = []
        self._serial = 0

    def reopen(self, key: bytes) -> None:
        page = Page(*_KEY.unpack(key.removeprefix(self._prefix)))
        insort(self._pages, page)
        self._serial = max(self._serial, page.serial)

    def __bool__(self) -> bool:
        return bool(self._pages)

    def __iter__(self) -> Iterator[Page]:
        return iter(self._pages.copy())

    def push(self, events: Structs) -> None:
        """`events` are in time order."""
        for start in range(0, len(events), PAGE_EVENTS):
            part = events[start : start + PAGE_EVENTS]
            times = part["time"]
            self._serial += 1
            page = Page(
                part["queue"].item(0), times.item(0), self._serial, len(part), int(times.min()), int(times.max())
            )
            insort(self._pages, page)
            self._rows.create(self._key(page), pack(part))

    def add(self, events: Structs) -> None:
        """As `push`, but joins small pages as they pile up: a long lateness would leave millions of them."""
        while self._pages and len(events) < PAGE_EVENTS:
            page = min(self._pages, key=attrgetter("size"))
            if page.size > 2 * len(events) or page.size + len(events) > PAGE_EVENTS:
                break
            events = concatenate([self.read(page), events])
            self.remove(page)
        self.push(in_time_order(events))

    def read(self, page: Page) -> Structs:
        return unpack(self._rows[self._key(page)], EVENT)

    def remove(self, page: Page) -> None:
        self._pages.remove(page)
        self._rows.delete(self._key(page))

    def pop(self, about: int) -> Structs:
        """The first events, in time order: at least one, and never part of a tie."""
        taken = size = 0
        for page in self._pages:
            if size >= about and page[:2] > self._pages[0][:2]:
                break
            taken, size = taken + 1, size + page.size
        pages = self._pages[:taken]
        events = concatenate([self.read(page) for page in pages])
        if taken > 1:
            events = in_time_order(events)
        for page in pages:
            self.remove(page)
        if not self._pages:
            return events
        queue, time = self._pages[0][:2]
        ready = np.count_nonzero((events["queue"] < queue) | (events["queue"] == queue) & (events["time"] < time))
        self.push(events[ready:])
        return events[:ready]

    def _key(self, page: Page) -> bytes:
        return self._prefix + _KEY.pack(*page)
