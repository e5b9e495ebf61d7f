"""Evaluates many comparisons at once: steps in; their new states, their crossings and their estimates out."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streams.engine.evidence.clearing import weigh_clearing
from streams.engine.evidence.harm import GUARDS, Harm, weigh_harm
from streams.engine.evidence.steps import Steps, Test
from streams.engine.evidence.stretch import Stretch, stretches
from streams.engine.evidence.values import FieldWeighing, SegmentStop, suspects_at, weigh_values
from streams.engine.evidence.worst_case import main_doubt
from streams.engine.reports import READING, Crossing, Trace
from streams.engine.storage.traits import Traits
from streams.model.arrays import Flags, Floats, Ints, Structs, places_in

_SAMPLE_GROWTH_PERCENT = 102
_COUNT_BITS = 44
# Late harm is over within a few samples' growth, so while the onset rule's log E lies between these, more are taken.
_STIRRING = math.log(2), 12
_STIRRING_EVENTS = 8


class FirstCrossing(NamedTuple):
    """A comparison's first in a stretch that was not withheld."""

    label: int
    tick: int
    log_e: float
    crossing: Crossing


@dataclass
class Findings:
    crossings: list[FirstCrossing] = field(default_factory=list)
    estimates: list[Trace] = field(default_factory=list)


def evaluate(tests: Mapping[int, Test], steps: Steps, traits: Traits) -> Findings:
    """`steps` are by comparison, and `tests` are by the labels that steps use."""
    findings = Findings()
    for stretch in stretches(tests, steps):
        harm = weigh_harm(stretch)
        if stretch.settings.tolerance is not None:
            weigh_clearing(stretch, harm)
        weighings = list(weigh_values(stretch, harm, traits))
        is_withheld = harm.has_crossed & np.any([stretch.steps.is_held, *(flags for _, flags in harm.doubts)], axis=0)
        log_e = harm.log_e - stretch.spread(lambda test: test.penalty)
        peak = stretch.groups.cummax(np.where(is_withheld, 0, log_e), stretch.lasts["peak"])
        _keep_last_readings(stretch, harm, log_e, peak)
        findings.crossings += _crossings(stretch, harm, weighings, log_e, peak, harm.has_crossed & ~is_withheld)
        findings.estimates += _estimates(stretch, log_e, peak)
        for weighing in weighings:
            weighing.make_room()
    return findings


def _keep_last_readings(stretch: Stretch, harm: Harm, log_e: Floats, peak: Floats) -> None:
    groups, counts = stretch.groups, stretch.counts
    lasts = np.maximum.reduceat(np.where(counts.ends_tick, np.arange(len(peak)), -1), groups.starts)
    numbers = (lasts >= 0).nonzero()[0]
    readings = stretch.lasts.copy()
    readings[numbers] = counts.readings(lasts[numbers], log_e, peak)
    readings["phase"] = counts.phase[groups.starts]
    for comparison, reading in zip(stretch.comparisons, readings.view(f"V{READING.itemsize}").tolist(), strict=True):
        comparison.last = reading
    for number, has_crossed in zip(numbers.tolist(), harm.has_crossed[lasts[numbers]].tolist(), strict=True):
        stretch.comparisons[number].withheld = _problem(stretch, harm, lasts.item(number)) if has_crossed else None

    is_first = (counts.control + counts.treatment == 1) & stretch.steps.is_counted
    for number, time in zip(groups.numbers[is_first].tolist(), counts.time[is_first].tolist(), strict=True):
        stretch.comparisons[number].since = time


def _problem(stretch: Stretch, harm: Harm, step: int) -> str | None:
    found = next((problem for problem, flags in harm.doubts if flags[step]), None)
    if found != GUARDS:
        return found
    share = stretch.beats.share.item(step)
    return main_doubt(stretch.tests[stretch.groups.numbers[step]], share / (1 - share))


def _crossings(
    stretch: Stretch, harm: Harm, weighings: list[FieldWeighing], log_e: Floats, peak: Floats, stops: Flags
) -> Iterator[FirstCrossing]:
    firsts: dict[int, tuple[int, SegmentStop | None]] = {
        stretch.groups.numbers.item(step): (step, None) for step in stretch.groups.first(stops).tolist()
    }
    for weighing in weighings:
        for number, stop in weighing.stops.items():
            if number not in firsts or stop.step < firsts[number][0]:
                firsts[number] = stop.step, stop
    for number, (step, by_value) in sorted(firsts.items()):
        test = stretch.tests[number]
        test.comparison.is_stopped = True
        if not test.may_stop:
            continue
        reading = stretch.counts.readings(np.array([step]), log_e, peak)
        if by_value:
            reading["log_e"] = reading["peak"] = by_value.log_e
        crossing = Crossing(
            _trace(test, reading),
            test.comparison.since,
            onset=None if by_value else harm.onset(stretch, step),
            segment=by_value.segment if by_value else None,
            suspects=suspects_at(weighings, step),
        )
        label, tick = stretch.steps.comparison.item(step), stretch.steps.tick.item(step)
        yield FirstCrossing(label, tick, reading["log_e"].item(), crossing)


def _estimates(stretch: Stretch, log_e: Floats, peak: Floats) -> Iterator[Trace]:
    if all(test.estimates == "none" for test in stretch.tests):
        return
    chosen = _sample(stretch)
    if stretch.settings.rule == "onset":
        chosen = np.union1d(chosen, _stirring(stretch, log_e))
    edges = chosen.searchsorted([*stretch.groups.starts, len(log_e)]).tolist()
    readings = stretch.counts.readings(chosen, log_e, peak)
    for test, (start, end) in zip(stretch.tests, pairwise(edges), strict=True):
        if start < end:
            yield _trace(test, readings[start:end])


def _stirring(stretch: Stretch, log_e: Floats) -> Ints:
    counts = stretch.counts
    is_due = ((counts.control + counts.treatment) % _STIRRING_EVENTS == 0) & counts.ends_tick
    is_due &= stretch.spread(lambda test: test.estimates == "sampled") > 0
    return np.flatnonzero(is_due & (log_e > _STIRRING[0]) & (log_e < _STIRRING[1]))


def _sample(stretch: Stretch) -> Ints:
    """The steps that get an estimate: all ticks, or those at which counts have grown."""
    evaluated = stretch.counts.ends_tick.nonzero()[0]
    totals = (stretch.counts.control + stretch.counts.treatment)[evaluated]
    due_after = -(-totals * _SAMPLE_GROWTH_PERCENT // 100)
    # With each test's number in the high bits, one search serves them all.
    numbers = np.arange(len(stretch.tests) + 1) << _COUNT_BITS
    own_numbers = numbers[stretch.groups.numbers[evaluated]]
    keys = own_numbers + totals
    following = places_in(keys, own_numbers + due_after).data
    dues = keys.searchsorted(numbers[:-1] + [each.next_sample for each in stretch.comparisons]).tolist()

    chosen: list[int] = []
    for test, (start, end), due in zip(stretch.tests, pairwise(keys.searchsorted(numbers).tolist()), dues, strict=True):
        if test.estimates == "all":
            chosen += range(start, end)
        elif test.estimates == "sampled" and due < end:
            while due < end:
                chosen.append(due)
                due = following[due]
            test.comparison.next_sample = due_after.item(chosen[-1])
    return evaluated[chosen]


def _trace(test: Test, readings: Structs) -> Trace:
    return Trace(test.run, test.comparison.arm, test.comparison.metric, readings, test.alpha)
