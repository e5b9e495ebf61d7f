"""Events once they belong to a run: a table with no names in it."""

import numpy as np

from streams.model.arrays import Ints, Structs

EXPOSURE = 0xFFFF
"""In place of a metric."""

EVENT = np.dtype(
    [
        ("metric", "<u2"),
        ("arm", "<u2"),
        ("slot", "<u4"),  # the run's number within its shard
        ("time", "<i8"),
        ("arrival", "<i8"),  # the wall time of the first cut that covers its record
        ("id", "<u8"),
        ("unit", "<u8"),
    ]
)

CONTROL = 0
"""The index of the control arm, where there is one: settings list it first."""

MIXER = np.uint64(0x9E3779B97F4A7C15)
"""Odd, so that multiplying by it spreads the bits of a hash and loses none."""

_AS_WORDS = np.dtype([("route", "<i8"), ("time", "<i8"), ("arrival", "<i8"), ("id", "<u8"), ("unit", "<u8")])


def route(slot: int, arm: int, metric: int) -> int:
    """The first three fields of an event, as one number."""
    return slot << 32 | arm << 16 | metric


def make_events(routes: Ints, items: Structs, arrival: int) -> Structs:
    events = np.empty(len(items), _AS_WORDS)
    events["route"], events["arrival"] = routes, arrival
    for field in ("time", "id", "unit"):
        events[field] = items[field]
    return events.view(EVENT)


def in_time_order(events: Structs) -> Structs:
    """Sorted by run and then by time."""
    events = events.take(events["time"].argsort(kind="stable"))
    return events.take(by_slot(events))


def by_slot(events: Structs) -> Ints:
    """The stable order that brings each run's events together."""
    slots = events["slot"] - events["slot"].min()
    # NumPy sorts 16-bit keys in linear time.
    return np.argsort(slots.astype(np.uint16) if slots.max() <= 0xFFFF else slots, kind="stable")


def with_ties_settled(events: Structs) -> tuple[Structs, Ints]:
    """Order equal times by content, control first, so that which copy counts never depends on how they were fetched.

    `events` are in time order. Also gives each its tick: events of one run and time share one, and ticks only rise.
    """
    tied = (events["time"][1:] == events["time"][:-1]) & (events["slot"][1:] == events["slot"][:-1])
    ticks = np.zeros(len(events), np.int64)
    np.cumsum(~tied, out=ticks[1:])
    if not tied.any():
        return events, ticks
    among = (np.append(tied, False) | np.append(False, tied)).nonzero()[0]
    some = events.take(among)
    # One key sorts six times as fast as four: 24 bits of tick, 5 of arm, and 35 of a hash of the rest.
    rest = ((some["id"] * MIXER + some["unit"]) * MIXER + some["metric"]) * MIXER
    keys = ticks[among].astype(np.uint64) << 40 | some["arm"].astype(np.uint64) << 35 | rest >> 29
    order = np.arange(len(events))
    order[among] = among[keys.argsort()]
    return events.take(order), ticks
