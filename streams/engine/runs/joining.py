"""Finds the runs that each joined event may belong to, and lays it among their exposures.

One index serves the whole shard, so the cost of an event follows the runs that its unit is in, and no others.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from streams.engine.events import NONE, Kind
from streams.engine.runs.batch import Batch, Events
from streams.engine.runs.enrolment import Timeline
from streams.engine.runs.feeds import Feed
from streams.engine.runs.run import Run
from streams.engine.storage.hash_index import HashIndex
from streams.model.arrays import Flags, Hashes, Ints, Structs, group_starts, grouping_order, spans
from streams.model.time import LONG_AGO

_BLINDING_SHARE = 0.9  # high, since crashes of anonymous users have no unit, and no mapping can give them one
_MOST_COPIES = 250_000  # of joined events in one batch, unless one tick has more


class JoinedFeed(Struct, array_like=True, gc=False):
    """The joined events that a shard has had for the runs of one lateness."""

    count: int = 0
    clock: int = LONG_AGO
    """The latest moment among them."""
    feed: Feed = field(default_factory=Feed)

    @property
    def is_blind(self) -> bool:
        return self.feed.unread_share >= _BLINDING_SHARE

    @property
    def news(self) -> tuple[int, bool]:
        """Changes when runs with no records of their own are worth a new status: not at every event."""
        return self.count.bit_length(), self.is_blind


class Joined(NamedTuple):
    """Each run's exposures and named events, with a copy of each joined event whose unit it has ever enrolled."""

    batch: Batch
    clock_before: Ints
    joined_before: Ints
    """For each, the clock and the count of the joined events before it."""
    timeline: Timeline
    clock: int
    """That after all of them."""


class Joiner:
    """`runs` are the open ones of one lateness that take their arms from exposures, by slot."""

    def __init__(self, runs: Mapping[int, Run], enrolments: HashIndex, greatest_slot: int, feed: JoinedFeed) -> None:
        self._runs, self._enrolments, self._greatest_slot, self._feed = runs, enrolments, greatest_slot, feed

    def join(self, table: Structs, ticks: Ints) -> Iterator[Joined]:
        """Each part must be counted before the next is asked for."""
        is_joined = table["kind"] == Kind.JOINED
        (own,) = (~is_joined & (table["kind"] != Kind.UNREAD_JOINED)).nonzero()
        own_slots = table["id"][own].astype(np.int64)
        copies, copy_slots = self._copies(table["unit"], is_joined.nonzero()[0], own, own_slots, ticks[0] != ticks[-1])
        if copies is None:
            middle = max(int(ticks.searchsorted(ticks[len(ticks) // 2])), int(ticks.searchsorted(ticks[0], "right")))
            yield from self.join(table[:middle], ticks[:middle])
            yield from self.join(table[middle:], ticks[middle:])
            return
        rows, slots = np.concatenate([own, copies]), np.concatenate([own_slots, copy_slots])
        in_time = rows.argsort(kind="stable")
        order = in_time[grouping_order(slots[in_time])]
        yield self._lay_out(Events.of(table, ticks, ticks), is_joined, rows[order], slots[order])

    def _copies(
        self, units: Hashes, joined: Ints, own: Ints, own_slots: Ints, may_split: bool
    ) -> tuple[Ints | None, Ints]:
        """The row and the slot of each copy; or no rows, if there would be too many at once."""
        if not len(joined):
            return joined, joined
        joined = joined[units[joined].argsort(kind="stable")]
        starts = group_starts(units[joined].view(np.int64))
        distinct, sizes = units[joined[starts]], np.diff(starts, append=len(joined))
        known, known_slots = self._enrolments.owners_of(distinct, self._greatest_slot)
        nearest = distinct.searchsorted(units[own]).clip(max=len(distinct) - 1)
        is_here = distinct[nearest] == units[own]
        pairs = np.unique(np.concatenate([known << 32 | known_slots, nearest[is_here] << 32 | own_slots[is_here]]))
        numbers, slots = pairs >> 32, pairs & 0xFFFFFFFF
        if may_split and sizes[numbers].sum() > _MOST_COPIES:
            return None, slots
        return joined[spans(starts[numbers], sizes[numbers])], slots.repeat(sizes[numbers])

    def _lay_out(self, events: Events, is_joined: Flags, rows: Ints, slots: Ints) -> Joined:
        feed = self._feed
        clocks = np.maximum.accumulate(np.append(feed.clock, np.where(is_joined, events.moment, LONG_AGO)))
        counts = np.append(0, is_joined.cumsum()) + feed.count
        timeline = Timeline(events.tick[is_joined], events.time[is_joined], clocks[1:][is_joined])
        is_unread = (events.kind == Kind.UNREAD_JOINED)[is_joined | (events.kind == Kind.UNREAD_JOINED)]
        feed.count, feed.clock = int(counts[-1]), int(clocks[-1])
        feed.feed.note(is_unread, np.full(len(is_unread), NONE), arm_count=0)

        # A run that has ended has already tallied the events that it left waiting.
        starts = group_starts(slots)
        runs = [self._runs.get(slot) for slot in slots[starts].tolist()]
        sizes, is_open = np.diff(starts, append=len(slots)), np.array([run is not None for run in runs], bool)
        rows = rows[is_open.repeat(sizes)]
        own = events.where(rows)._replace(run=np.arange(is_open.sum()).repeat(sizes[is_open]))
        return Joined(Batch([run for run in runs if run], own), clocks[rows], counts[rows], timeline, feed.clock)
