"""Which events count, and in what order, written as plainly as it can be."""

import math
from collections import Counter
from itertools import groupby
from typing import NamedTuple


class Arrival(NamedTuple):
    time: float
    arrival: float
    control: bool
    id: int = 0
    unit: int = 0


def in_counting_order(events, cuts, lateness):
    """Groups of events that share a time, as far as they have fallen due by the last cut."""
    left = set()
    for cut in cuts:
        waiting = [index for index in range(len(events)) if index not in left]
        own = [events[index].time for index in waiting if events[index].arrival == cut]
        if own:
            once = min((later for later in cuts if later >= cut + lateness), default=math.inf)
            twice = min((later for later in cuts if later >= once + lateness), default=math.inf)
            if twice == math.inf:
                return
            old_enough = [
                index for index in waiting if events[index].arrival <= (twice if events[index].control else once)
            ]
            leaving = [index for index in old_enough if events[index].time <= max(own)]
            left.update(leaving)
            ordered = sorted((events[index] for index in leaving), key=lambda event: (event.time, not event.control))
            yield from (list(tie) for _, tie in groupby(ordered, key=lambda event: event.time))


def without_repeats(groups, ignored, period_of=lambda event: 0):
    """The groups less repeated ids and units, which are tallied in `ignored`. Each period counts units anew."""
    ids, units = set(), set()
    for group in groups:
        counted = []
        for event in group:
            if event.id and event.id in ids:
                ignored["duplicate"] += 1
                continue
            ids.add(event.id)
            key = period_of(event), event.unit
            if event.unit and key in units:
                ignored["repeat"] += 1
                continue
            units.add(key)
            counted.append(event)
        if counted:
            yield counted


def evaluations(groups):
    """(time, control count, treatment count) after each group in which an event counted, and what was ignored."""
    ignored, counts, path = Counter(), Counter(), []
    for group in without_repeats(groups, ignored):
        counts.update(event.control for event in group)
        path.append((group[0].time, counts[True], counts[False]))
    return path, ignored
