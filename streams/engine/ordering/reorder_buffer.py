"""The order in which events are counted. One buffer holds the waiting events of all runs with one lateness.

A cut's events fall due two latenesses later, and take with them every waiting event of their run that is not later
than they are. But a treatment event never leaves before it has waited one lateness, so a wrong date on some other
event cannot put it ahead of the control events of its own moment. Joined events wait for exposures in the same way.
"""

import struct
from bisect import bisect_left
from collections.abc import Iterator

import msgspec
import numpy as np

from streams.engine.events import is_far_ahead, must_not_be_overtaken
from streams.engine.ordering.clock import Moment
from streams.engine.ordering.pages import Pages
from streams.engine.storage.rows import BUFFER, PAGE, Rows
from streams.model.arrays import Ints, Structs, group_starts
from streams.model.time import LONG_AGO

POP_EVENTS = 98_304
_CUTS_PER_LATENESS = 100  # closer cuts are merged, which bounds the buffer's row however long the lateness
_NUMBER = struct.Struct(">q")


class _State(msgspec.Struct):
    as_of: int | None
    first: int = 0
    """The number of `cuts[0]`. Events that no cut has closed yet have the number after the last cut's."""
    cuts: list[Moment] = []


class ReorderBuffer:
    def __init__(self, rows: Rows, lateness_us: int, as_of: int | None = None) -> None:
        self._rows = rows
        self._lateness_us = lateness_us
        self._key = BUFFER + _NUMBER.pack(lateness_us)
        self._page_prefix = PAGE + _NUMBER.pack(lateness_us)
        self._state = _State(as_of)
        self._waiting: dict[int, Pages] = {}

    @classmethod
    def reopen_all(cls, rows: Rows) -> dict[int, "ReorderBuffer"]:
        buffers = {}
        for key in rows.stored_keys(BUFFER):
            (lateness_us,) = _NUMBER.unpack(key[1:])
            buffer = buffers[lateness_us] = cls(rows, lateness_us)
            buffer._state = msgspec.msgpack.decode(rows[key], type=_State)
            for page_key in rows.stored_keys(buffer._page_prefix):
                buffer._pages(*_NUMBER.unpack_from(page_key, len(buffer._page_prefix))).reopen(page_key)
        return buffers

    def __bool__(self) -> bool:
        return any(self._waiting.values())

    @property
    def as_of(self) -> int | None:
        """The wall time through which all arrivals have left."""
        return self._state.as_of

    def add(self, events: Structs) -> None:
        """These arrive with the next cut to be closed."""
        self._pages(self._state.first + len(self._state.cuts)).add(events)

    def close(self, cut: Moment) -> None:
        """Every event that `cut` covers has been added."""
        cuts = self._state.cuts
        if not cuts or cut.asked - cuts[-1].asked >= self._lateness_us // _CUTS_PER_LATENESS:
            cuts.append(cut)

    def leaving(self, about: int = POP_EVENTS) -> Iterator[Structs | None]:
        """Every event that is due, in pieces that are each in time order. None is a pause in long work."""
        state = self._state
        while state.cuts:
            if due := self._waiting.get(state.first):
                once = self._after(0)
                twice = self._after(once)
                if twice == len(state.cuts):
                    return
                yield from self._pull(due, once, twice)
                while due:
                    yield due.pop(min(about, POP_EVENTS))
            self._waiting.pop(state.first, None)
            state.as_of = state.cuts.pop(0).wall
            state.first += 1

    def save(self) -> None:
        if self:
            self._rows.put(self._key, msgspec.msgpack.encode(self._state))
        else:
            self._rows.delete(self._key)

    def _pages(self, number: int) -> Pages:
        if number not in self._waiting:
            self._waiting[number] = Pages(self._rows, self._page_prefix + _NUMBER.pack(number))
        return self._waiting[number]

    def _after(self, index: int) -> int:
        """The first cut that was surely made a whole lateness after this one, or len(cuts) if there is none yet."""
        cuts = self._state.cuts
        if index == len(cuts) or not self._lateness_us:
            return index
        return bisect_left(cuts, cuts[index].answered + self._lateness_us, lo=index, key=lambda cut: cut.asked)

    def _pull(self, due: Pages, once: int, twice: int) -> Iterator[None]:
        """Move into `due` the later arrivals that leave with it. Doing so again, after a crash, moves no more.

        `once` and `twice` are the cuts that came one and two latenesses after its own.
        """
        latest_of_all = max(page.latest for page in due)
        candidates = [
            (pages, page, index <= once)
            for index in range(1, twice + 1)
            if (pages := self._waiting.get(self._state.first + index))
            for page in pages
            if page.earliest <= latest_of_all
        ]
        if not candidates:
            return
        slots, latest, latest_plausible = _latest_by_slot(due)
        for pages, page, has_waited in candidates:
            events = pages.read(page)
            at = slots.searchsorted(events["slot"]).clip(max=len(slots) - 1)
            # A time far ahead takes only its like with it. Otherwise it would pull control's events ahead of the
            # treatment's, and those would then come in a row, which looks like the onset of harm.
            limit = np.where(is_far_ahead(events["time"], events["arrival"]), latest[at], latest_plausible[at])
            leaves = (slots[at] == events["slot"]) & (events["time"] <= limit)
            if not has_waited:
                leaves &= must_not_be_overtaken(events)
            if leaves.any():
                pages.remove(page)
                pages.push(events.compress(~leaves))
                due.push(events.compress(leaves))
                yield None


def _latest_by_slot(pages: Pages) -> tuple[Ints, Ints, Ints]:
    """Each slot, its latest time, and its latest that is not far ahead."""
    parts = []
    for page in pages:
        events = pages.read(page)
        plausible = np.where(is_far_ahead(events["time"], events["arrival"]), LONG_AGO, events["time"])
        parts.append(_greatest_by_slot(np.array([events["slot"], events["time"], plausible])))
    joined = np.hstack(parts)
    slots, latest, latest_plausible = _greatest_by_slot(joined[:, joined[0].argsort()])
    return slots, latest, latest_plausible


def _greatest_by_slot(rows: Ints) -> Ints:
    """The first row is the slots, in order."""
    return np.maximum.reduceat(rows, group_starts(rows[0]), axis=1)
