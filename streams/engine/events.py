"""Events while they wait: a table with no names in it, and its order."""

from enum import IntEnum

import numpy as np

from streams.model.arrays import Flags, Hashes, Ints, Structs, grouping_order
from streams.model.time import MINUTE


class Kind(IntEnum):
    ADVERSE = 0
    UNREAD = 1
    """An adverse event that was rejected. It still reaches its run, which must know what it is missing."""
    UNREAD_EXPOSURE = 2
    JOINED = 3
    """An adverse event that names no experiment."""
    UNREAD_JOINED = 4
    EXPOSURE = 0xFF


NONE = 0xFF
"""In place of an arm or a metric."""

CONTROL = 0
"""The index of the control arm, where there is one: settings list it first."""

JOINING = 2**31 - 1
"""The slot of all that waits for runs with `assignment = "exposures"`.

A joined event has no run until it falls due, so it must be put in order among the exposures of every run. These
events need no id, so that field holds their run's slot, or for a joined event the number of its metric's name.
"""

EVENT = np.dtype(
    [
        ("metric", "u1"),
        ("kind", "u1"),
        ("arm", "u1"),
        ("written_phase", "u1"),  # the phase of its record's timestamp, or 0 if that says nothing
        ("slot", "<u4"),  # the run's number within its shard
        ("time", "<i8"),
        ("arrival", "<i8"),  # the wall time of the first cut that covers its record
        ("id", "<u8"),
        ("unit", "<u8"),
    ]
)

MIXER = np.uint64(0x9E3779B97F4A7C15)
"""Odd, so that multiplying by it spreads the bits of a hash and loses none."""

_MOST_AHEAD_US = MINUTE
_AS_WORDS = np.dtype([("route", "<i8"), ("time", "<i8"), ("arrival", "<i8"), ("id", "<u8"), ("unit", "<u8")])


def route(slot: int, kind: Kind, arm: int = NONE, metric: int = NONE) -> int:
    """The first five fields of an event, as one number."""
    return slot << 32 | arm << 16 | kind << 8 | metric


def make_events(routes: Ints, items: Structs, arrival: int) -> Structs:
    events = np.empty(len(items), _AS_WORDS)
    events["route"] = routes
    events["arrival"] = arrival
    for field in ("time", "id", "unit"):
        events[field] = items[field]
    return events.view(EVENT)


def must_not_be_overtaken(events: Structs) -> Flags:
    """Control's events, whose delay would look like harm; and exposures, without which an event finds no arm."""
    may_be_controls = (events["arm"] == CONTROL) | (events["kind"] == Kind.UNREAD)
    return np.asarray(np.where(events["slot"] == JOINING, events["kind"] == Kind.EXPOSURE, may_be_controls))


def is_far_ahead(time: Ints, arrival: Ints) -> Flags:
    """Whether a time is too far past its arrival to be believed."""
    return np.asarray(time > arrival + _MOST_AHEAD_US)


def in_time_order(events: Structs) -> Structs:
    """Sorted by slot and then by time."""
    by_time = events["time"].argsort(kind="stable")
    return events.take(by_time[grouping_order(events["slot"].astype(np.int64)[by_time])])


def by_slot(events: Structs) -> Ints:
    return grouping_order(events["slot"].astype(np.int64))


def with_ties_settled(events: Structs) -> tuple[Structs, Ints]:
    """Order equal times by content, so that nothing depends on how they were fetched.

    `events` are in time order. Also gives each its tick: events of one slot and time share one, and ticks only rise.
    """
    tied = (events["time"][1:] == events["time"][:-1]) & (events["slot"][1:] == events["slot"][:-1])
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

    Then come unread events, and then control's, so that of two copies it is control's that counts.
    """
    kind, arm = events["kind"], events["arm"].astype(np.uint64)
    shuffled = (events["unit"] * MIXER >> 34) << 5 | arm
    group = np.where((kind == Kind.ADVERSE) & (arm != NONE), arm + 2, 1)
    ids = events["id"] * (events["slot"] != JOINING)  # there it holds a number that depends on the shard
    content = ((ids * MIXER + events["unit"]) * MIXER + events["metric"]) * MIXER
    return np.asarray(np.where(kind == Kind.EXPOSURE, shuffled, group << 35 | content >> 29))
