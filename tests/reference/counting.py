"""The counting order and the test, written as plainly as they can be, to check the engine against."""

import math
from collections import Counter
from itertools import groupby
from typing import NamedTuple

import monitor


class Arrival(NamedTuple):
    time: float
    arrival: float
    control: bool
    id: int = 0
    unit: int = 0


def in_counting_order(events, cuts, lateness):
    """Groups of events that share a time, after each of which the evidence is evaluated."""
    left = set()
    for cut in cuts:
        waiting = [index for index in range(len(events)) if index not in left]
        own = [events[index].time for index in waiting if events[index].arrival == cut]
        if own:
            once = min(later for later in cuts if later >= cut + lateness)
            twice = min(later for later in cuts if later >= once + lateness)
            old_enough = [
                index for index in waiting if events[index].arrival <= (twice if events[index].control else once)
            ]
            leaving = [index for index in old_enough if events[index].time <= max(own)]
            left.update(leaving)
            ordered = sorted((events[index] for index in leaving), key=lambda event: (event.time, not event.control))
            yield from (list(tie) for _, tie in groupby(ordered, key=lambda event: event.time))


def evaluations(groups):
    """(time, control count, treatment count) after each group in which an event counted, and what was ignored."""
    ids, units, counts, ignored, path = set(), set(), Counter(), Counter(duplicate=0, repeat=0), []
    for group in groups:
        before = counts.total()
        for event in group:
            id_, unit = getattr(event, "id", 0), getattr(event, "unit", 0)
            if id_ and id_ in ids:
                ignored["duplicate"] += 1
                continue
            ids.add(id_)
            if unit and unit in units:
                ignored["repeat"] += 1
                continue
            units.add(unit)
            counts[event.control] += 1
        if counts.total() > before:
            path.append((group[0].time, counts[True], counts[False]))
    return path, dict(ignored)


def first_crossing(path):
    if path:
        _, control, treatment = zip(*path, strict=True)
        for point, log_e in zip(path, monitor.compare(control, treatment).log_e, strict=True):
            if log_e >= math.log(20) and point[2] > point[1]:
                return point
    return None
