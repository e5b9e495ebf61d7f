"""Events while they wait: a table with no names in it, and its order."""

from enum import IntEnum

import numpy as np

from streams.model.arrays import Flags, Hashes, Ints, Structs, grouping_order
from streams.model.time import MINUTE, SECOND


class Kind(IntEnum):
    """The values are part of stored hashes."""

    ADVERSE = 0
    UNREAD = 1
    """An adverse event that was rejected. It still reaches its run, which must know what it is missing."""
    UNREAD_EXPOSURE = 2
    ALIAS = 3
    """A copy of an adverse event, under its unit's other id."""
    CARRIED = 4
    """No event, but a question: a unit is enrolled again, and is not at risk if it has had its event."""
    SKIPPED = 5
    """An event from just before its unit was enrolled again. It does not count, and only a guard hears of it."""
    EXPOSURE = 0xFF


NONE = 0xFF
"""In place of an arm or a metric."""

CONTROL = 0
"""The index of the control arm, where there is one: settings list it first."""

ANY_RUN = 2**31 - 1
"""The slot of a joined event, which has no run until it falls due."""

JOINING = 2**31 - 1
"""The queue of joined events, and of all runs that they may join: they must be put in order among their exposures."""

EVENT = np.dtype(
    [
        ("metric", "u1"),
        ("kind", "u1"),
        ("arm", "u1"),
        ("reason", "u1"),
        ("queue", "<u4"),  # the events among which it is put in order: its run's slot, or JOINING
        ("slot", "<u4"),  # its run's number within the shard
        ("written", "<u4"),  # its record's timestamp in seconds, or 0 if it has none
        ("time", "<i8"),
        ("arrival", "<i8"),  # the wall time of the first cut that covers its record
        ("id", "<u8"),
        ("unit", "<u8"),
        ("traits", "<i8"),  # the number of its texts: see `storage.traits`
    ]
)

MIXER = np.uint64(0x9E3779B97F4A7C15)
"""Odd, so that multiplying by it spreads the bits of a hash and loses none."""

LIVE_US = MINUTE
"""An event that is dated within this of its arrival is taken to have just happened."""


def route(queue: int, kind: Kind, arm: int = NONE, metric: int = NONE, reason: int = 0) -> int:
    """The first five fields of an event, as one number."""
    return queue << 32 | reason << 24 | arm << 16 | kind << 8 | metric


def make_events(routes: Ints, slots: Ints, items: Structs, arrival: int) -> Structs:
    events = np.zeros(len(items), EVENT)
    events.view(np.int64)[:: EVENT.itemsize // 8] = routes
    events["slot"] = slots
    events["written"] = (items["stamp"] // SECOND).clip(0, 2**32 - 1)
    events["arrival"] = arrival
    for field in ("time", "id", "unit"):
        events[field] = items[field]
    return events


def is_far_ahead(time: Ints, arrival: Ints) -> Flags:
    """Whether a time is too far past its arrival to be believed."""
    return np.asarray(time > arrival + LIVE_US)


def in_time_order(events: Structs) -> Structs:
    """Sorted by queue and then by time."""
    by_time = grouping_order(np.ascontiguousarray(events["time"]))
    return events.take(by_time[grouping_order(events["queue"].astype(np.int64)[by_time])])


def by_queue(events: Structs) -> Ints:
    return grouping_order(events["queue"].astype(np.int64))


def with_ties_settled(events: Structs) -> tuple[Structs, Ints]:
    """Order equal times by content, so that nothing depends on how they were fetched.

    `events` are in time order. Also gives each its tick: events of one queue and time share one, and ticks only rise.
    """
    tied = (events["time"][1:] == events["time"][:-1]) & (events["queue"][1:] == events["queue"][:-1])
    ticks = np.zeros(len(events), np.int64)
    np.cumsum(~tied, out=ticks[1:])
    if not tied.any():
        return events, ticks
    among = (np.append(tied, False) | np.append(False, tied)).nonzero()[0]
    # One key sorts six times as fast as several: 24 bits of tick, and 40 of rank.
    keys = ticks[among].astype(np.uint64) << 40 | _rank_in_tie(events.take(among))
    order = np.arange(len(events))
    order[among] = among[keys.argsort()]
    return events.take(order), ticks


def _rank_in_tie(events: Structs) -> Hashes:
    """Exposures come first, shuffled by unit: in the order of arms they would seem to come one arm at a time.

    Then come events with no arm, their aliases, and control's, so that of two copies it is control's that counts.
    A tick is bet on as a whole, so this puts no arm ahead.
    """
    kind, arm = events["kind"], events["arm"].astype(np.uint64)
    shuffled = (events["unit"] * MIXER >> 34) << 5 | arm & 31
    group = np.where((kind == Kind.ADVERSE) & (arm != NONE), arm + 2, (kind == Kind.ALIAS).astype(np.uint64) + 1)
    content = ((events["id"] * MIXER + events["unit"]) * MIXER + events["metric"]) * MIXER
    return np.asarray(np.where(kind == Kind.EXPOSURE, shuffled, group << 35 | content >> 29))
