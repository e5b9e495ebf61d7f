"""Comparisons that can be evaluated together: they have the same kind of settings, and each stays in one phase."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor import rules
from streams.engine.evidence import bets
from streams.engine.evidence.comparison import Comparison
from streams.engine.evidence.counts import Counts, count
from streams.engine.evidence.guards import order
from streams.engine.evidence.guards.silence import SilenceState
from streams.engine.evidence.steps import Steps, Test
from streams.engine.groups import Groups
from streams.engine.reports import READING
from streams.model.arrays import Flags, Floats, Real, Structs, grouping_order
from streams.model.settings import Settings

_MISSED_BEFORE_BEGINNING = 15


@dataclass(frozen=True)
class Stretch:
    """One group of steps for each test."""

    tests: list[Test]
    comparisons: list[Comparison]
    groups: Groups
    steps: Steps
    lasts: Structs
    """Each comparison's reading before these steps."""
    counts: Counts

    @property
    def settings(self) -> Settings:
        """Good only for the settings that `_method` compares."""
        return self.tests[0].run.settings

    @property
    def rule(self) -> rules.Rule:
        return rules.named(self.settings.rule, self.settings.phi)

    @property
    def is_success(self) -> bool:
        return self.tests[0].is_success

    @cached_property
    def beats(self) -> order.Beats:
        """The steps by suspect and witness."""
        return _beats(self.groups, self.steps, self.is_success)

    def ticks(self, *, on_witness: bool = False, ratio: Real = 1.0, share: Floats | None = None) -> rules.Ticks:
        """For a bet on the suspect, or else on the witness, against a suspect that has `ratio` times its due."""
        suspect, witness = self.beats.is_suspect.astype(float), self.beats.is_witness.astype(float)
        share = rules.tolerated(self.beats.share if share is None else share, ratio)
        if on_witness:
            return rules.Ticks(self.groups.starts, suspect, witness, 1 - share, self.counts.tick_events)
        return rules.Ticks(self.groups.starts, witness, suspect, share, self.counts.tick_events)

    def spread(self, value: Callable[[Test], float]) -> Real:
        """A number of each test, for each of its steps; or just the number, if all tests agree."""
        values = [value(test) for test in self.tests]
        return values[0] if len(set(values)) == 1 else self.groups.spread(values)

    @cached_property
    def needed(self) -> Real:
        """The log E that stops, before the period's penalty is taken off it."""
        return self.spread(lambda test: test.penalty - math.log(test.alpha))


def stretches(tests: Mapping[int, Test], steps: Steps) -> Iterator[Stretch]:
    """`steps` are by comparison. Each stretch must be evaluated before the next is asked for."""
    groups = Groups(steps.comparison)
    own_tests = [tests[label] for label in groups.labels.tolist()]
    has_begun_late = _follow_treatments(own_tests, groups, steps)
    steps = _with_pauses(own_tests, groups, steps)
    begins = _late_beginnings(groups, has_begun_late & steps.may_begin)
    methods: dict[object, int] = {}
    codes = [methods.setdefault(_method(test), len(methods)) for test in own_tests]
    breaks = begins | (steps.phase != groups.previous(steps.phase, steps.phase[groups.starts]))
    parts = groups.cumsum(breaks) * len(methods) + groups.spread(codes)
    if not parts.any():
        yield _open(tests, groups, steps, begins)
        return
    in_parts = grouping_order(parts)
    for _, place in Groups(parts[in_parts]):
        own = steps.where(in_parts[place])
        yield _open(tests, Groups(own.comparison), own, begins[in_parts[place]])


def _beats(groups: Groups, steps: Steps, is_success: Flags | bool) -> order.Beats:
    sides = steps.is_treatment, steps.is_control, steps.share
    if np.any(is_success):
        swapped = steps.is_control, steps.is_treatment, 1 - steps.share
        sides = tuple(np.where(is_success, *pair) for pair in zip(swapped, sides, strict=True))  # type: ignore[assignment]
    return order.Beats(groups, steps.tick, steps.time, steps.arrival, *sides)


def _with_pauses(tests: list[Test], groups: Groups, steps: Steps) -> Steps:
    """The other rules need them only until the treatment has begun."""
    is_needed = np.array([test.run.settings.rule == "onset" or test.comparison.awaits_treatment for test in tests])
    if not is_needed.any():
        return steps
    beats = _beats(groups, steps, groups.spread([test.is_success for test in tests]))
    states = [test.comparison.rhythm for test in tests]
    return steps._replace(may_begin=order.pauses(states, beats))


def _follow_treatments(tests: list[Test], groups: Groups, steps: Steps) -> Flags:
    """Stops awaiting those that begin in good time. Of those still awaited, gives the steps after the first event."""
    (numbers,) = np.array([test.comparison.awaits_treatment for test in tests]).nonzero()
    if not len(numbers):
        return np.zeros(len(steps.tick), bool)
    lasts = np.frombuffer(b"".join([test.comparison.last for test in tests]), READING)
    treated = groups.cumsum(steps.is_treatment, lasts["treatment"]) - steps.is_treatment > 0
    missed = groups.sum(steps.is_control * ~treated * steps.share / (1 - steps.share)) + lasts["expected"]
    has_begun = groups.sum(steps.is_treatment) > 0
    for number in numbers[has_begun[numbers] & (missed[numbers] < _MISSED_BEFORE_BEGINNING)].tolist():
        tests[number].comparison.awaits_treatment = False
    return np.asarray(treated & groups.spread([test.comparison.awaits_treatment for test in tests]))


def _late_beginnings(groups: Groups, may_begin: Flags) -> Flags:
    """Where the evidence begins again, because control's events so far came before the treatment had traffic.

    That is the first pause after its first event. To count that event itself would be a free win.
    """
    begins = np.zeros(len(may_begin), bool)
    begins[groups.first(may_begin)] = True
    return begins


def _method(test: Test) -> tuple[object, ...]:
    settings = test.run.settings
    has = settings.baseline is not None, settings.tolerance is not None, settings.segments, settings.signatures
    return settings.rule, settings.phi, settings.assignment, settings.silence_guard, test.is_success, *has


def _open(by_label: Mapping[int, Test], groups: Groups, steps: Steps, begins: Flags) -> Stretch:
    tests = [by_label[label] for label in groups.labels.tolist()]
    comparisons = [test.comparison for test in tests]
    lasts = np.frombuffer(b"".join([each.last for each in comparisons]), READING)
    if len(moved_on := (steps.phase[groups.starts] != lasts["phase"]).nonzero()[0]):
        settings = tests[0].run.settings
        bets.close_phase(rules.named(settings.rule, settings.phi), [comparisons[number] for number in moved_on])
        for number in moved_on:
            comparisons[number].begin_phase()
    for number in begins[groups.starts].nonzero()[0].tolist():
        _begin_late(tests[number])
    return Stretch(tests, comparisons, groups, steps, lasts, count(tests, groups, steps, lasts))


def _begin_late(test: Test) -> None:
    comparison = test.comparison
    comparison.begin_period()
    comparison.witness_silence, comparison.suspect_silence = SilenceState(), SilenceState()
    comparison.expected_before, comparison.awaits_treatment = 0.0, False
    for table in test.tables:
        table.begin_period()
