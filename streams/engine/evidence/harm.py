"""The evidence of harm after each tick, and whether it holds in the worst case that the guards give."""

import math
from typing import NamedTuple

import numpy as np

import monitor
from monitor import rules
from streams.engine.evidence import bets
from streams.engine.evidence.comparison import Comparison, Part
from streams.engine.evidence.counts import baseline_since
from streams.engine.evidence.guards import silence
from streams.engine.evidence.stretch import Stretch
from streams.engine.log import UNDATED
from streams.engine.segments import Segments
from streams.model.arrays import Flags, Floats
from streams.model.messages import Onset
from streams.model.time import MINUTE, Time

_BOLDEST_BET = math.exp(3)
_CLOCK_SLACK_US = MINUTE
_BENEFIT_EVERY = 16  # events. A benefit that matters is shown for much longer than that.


class Harm(NamedTuple):
    log_e: Floats
    """-∞ within a tick."""
    has_crossed: Flags
    fails_guards: Flags
    """Among those that have crossed."""
    fails_second_opinion: Flags
    opening_states: Floats | None = None
    ticks: rules.Ticks | None = None

    def onset(self, stretch: Stretch, step: int) -> Onset | None:
        """About when the harm began, as the bets stood after one step."""
        if self.ticks is None or self.ticks.marks is None or self.opening_states is None:
            return None
        number = stretch.segments.numbers[step]
        so_far = slice(stretch.segments.starts[number], step + 1)
        ticks = rules.Ticks(np.zeros(1, np.int64), *(None if each is None else each[so_far] for each in self.ticks[1:]))  # type: ignore[arg-type]
        states, _ = rules.Onset().advance(self.opening_states[[number]], ticks, np.zeros(len(ticks.share), bool))
        time, control, treatment, expected = rules.Onset().onset(states)[0].tolist()
        counts = stretch.counts
        since = {
            "control": round(counts.control[step] - control),
            "treatment": round(counts.treatment[step] - treatment),
        }
        return Onset(Time(round(time)), since, max(counts.expected.item(step) - expected, 0.0))


def weigh_harm(stretch: Stretch) -> Harm:
    """Moves the comparisons' states past the stretch."""
    if stretch.settings.baseline is not None:
        return _against_baseline(stretch)
    rule, comparisons, steps = stretch.rule, stretch.comparisons, stretch.steps
    is_onset = isinstance(rule, rules.Onset)
    tolerated = stretch.spread(lambda test: 1 + test.run.settings.margin)
    penalty = stretch.spread(lambda test: test.penalty)
    needed = stretch.thresholds + penalty
    ticks = rules.Ticks(
        stretch.segments.starts,
        steps.is_control.astype(float),
        steps.is_treatment.astype(float),
        rules.tolerated(steps.safe_share, tolerated),
        stretch.counts.tick_events,
        marks=_marks(stretch) if is_onset else None,
    )
    opening_states = bets.load(rule, Part.HARM, comparisons) if is_onset else None
    log_e = bets.advance(rule, Part.HARM, comparisons, ticks, stretch.counts.ends_tick)
    has_crossed = log_e >= needed

    worst = _worst_case(stretch, ticks, tolerated)
    worst_log_e = bets.advance(rule, Part.WORST_CASE, comparisons, worst, has_crossed)
    fails_guards = has_crossed & (worst_log_e < needed)
    if not is_onset:
        return Harm(log_e - penalty, has_crossed, fails_guards, np.zeros(len(log_e), bool))

    # The onset rule goes by the order of events. Where that may mislead, a rule that does not must agree.
    # Control runs out of units before a better treatment does; and undated events may all belong just here.
    may_be_better = has_crossed & steps.is_saturated & _was_better(stretch, needed)
    may_be_misplaced = has_crossed & (worst_log_e - _cost_of_undated(stretch, worst.share) < needed)
    is_suspect = may_be_better | may_be_misplaced & ~fails_guards
    disagrees = bets.advance(rules.Conditional(), Part.SECOND_OPINION, comparisons, worst, is_suspect) < needed
    fails_guards |= may_be_misplaced & disagrees
    return Harm(log_e - penalty, has_crossed, fails_guards, may_be_better & disagrees, opening_states, ticks)


def _cost_of_undated(stretch: Stretch, share: Floats) -> Floats | float:
    """The most that log E could lose, if every undated event that may be control's had happened at this step."""
    steps, segments, comparisons = stretch.steps, stretch.segments, stretch.comparisons
    is_undated = steps.time == UNDATED
    if not is_undated.any() and not any(each.undated for each in comparisons):
        return 0.0
    count = segments.cumsum(is_undated, [each.undated for each in comparisons])
    until = segments.cummax(steps.moment * is_undated, [each.undated_until for each in comparisons])
    for each, *lasts in zip(comparisons, count[segments.lasts].tolist(), until[segments.lasts].tolist(), strict=True):
        each.undated, each.undated_until = lasts
    return np.asarray(count * (steps.moment <= until + _CLOCK_SLACK_US) * np.log1p(share * (_BOLDEST_BET - 1)))


def main_doubt(comparison: Comparison, ratio: float) -> str:
    """The code of the guard that explains away the most treatment events."""
    explained = {
        "split_in_doubt": comparison.extra_traffic,
        "control_silent": comparison.control_silence.doubt,
        "unread_events": comparison.unread * ratio,
    }
    return max(explained, key=explained.__getitem__)


def doubts(stretch: Stretch, states: list[silence.SilenceState], quiet_is_control: bool, is_eager: bool) -> Floats:
    """At each step, by how many more of the loud arm's events are in doubt because the quiet arm may be dead."""
    steps, segments = stretch.steps, stretch.segments
    lateness_us = np.array([test.run.settings.lateness_us for test in stretch.tests])
    counted: slice | Flags = slice(None)
    if not (is_counted := steps.is_control | steps.is_treatment).all():
        counted, segments = is_counted, Segments(segments.numbers[is_counted])
        states, lateness_us = [states[number] for number in segments.labels], lateness_us[segments.labels]
    changes = np.zeros(len(steps.tick))
    if states:
        odds = steps.share[counted] / (1 - steps.share[counted])
        is_quiet, odds = (
            (steps.is_control[counted], odds) if quiet_is_control else (steps.is_treatment[counted], 1 / odds)
        )
        feeds = silence.Feeds(segments, steps.moment[counted], is_quiet, odds, lateness_us, is_eager)
        changes[counted] = silence.advance(states, feeds)
    return changes


def _worst_case(stretch: Stretch, ticks: rules.Ticks, tolerated: Floats) -> rules.Ticks:
    steps, segments, counts = stretch.steps, stretch.segments, stretch.counts
    is_unread = ~(steps.is_control | steps.is_treatment)
    worst = ticks._replace(control=ticks.control + is_unread, marks=None)
    for number in segments.numbers[is_unread].tolist():
        stretch.comparisons[number].unread += 1

    if stretch.settings.silence_guard:
        states = [each.control_silence for each in stretch.comparisons]
        is_eager = stretch.settings.rule == "onset"  # it is quick enough to stop before a silence is plain
        worst = worst._replace(treatment=ticks.treatment - doubts(stretch, states, True, is_eager))

    if steps.exposures.any() or steps.recent_share.any():
        share = np.maximum(steps.safe_share, steps.recent_share)
        least = steps.observed_share * (steps.exposures >= counts.phase_control + counts.phase_treatment)
        least_share = rules.tolerated(least, tolerated)
        worst = worst._replace(share=rules.tolerated(share, tolerated), least_share=least_share)
        extra = segments.sum(np.maximum(share, least) - steps.safe_share).tolist()
        for each, more, last in zip(stretch.comparisons, extra, least_share[segments.lasts].tolist(), strict=True):
            each.extra_traffic += more
            each.least_share = last
    return worst


def _was_better(stretch: Stretch, thresholds: Floats) -> Flags:
    steps, segments, counts = stretch.steps, stretch.segments, stretch.counts
    ticks = rules.Ticks(
        segments.starts,
        steps.is_treatment.astype(float),
        steps.is_control.astype(float),
        1 - steps.share,
        counts.tick_events,
    )
    before = stretch.lasts["control"] + stretch.lasts["treatment"]
    rounds = segments.latest(counts.control + counts.treatment, counts.ends_tick, before) // _BENEFIT_EVERY
    at = rounds > segments.previous(rounds, before // _BENEFIT_EVERY)
    is_better = bets.advance(rules.Conditional(), Part.BENEFIT, stretch.comparisons, ticks, at) >= thresholds
    was_better: Flags = segments.cumsum(is_better, [each.was_better for each in stretch.comparisons]) > 0
    for comparison, flag in zip(stretch.comparisons, was_better[segments.lasts].tolist(), strict=True):
        comparison.was_better = flag
    return was_better


def _marks(stretch: Stretch) -> Floats:
    """What a bet remembers of the step at which it began."""
    steps, counts = stretch.steps, stretch.counts
    expected = stretch.segments.previous(counts.expected, stretch.lasts["expected"])
    control, treatment = counts.control - steps.is_control, counts.treatment - steps.is_treatment
    return np.column_stack([steps.moment, control, treatment, expected])


def _against_baseline(stretch: Stretch) -> Harm:
    tests, segments, counts = stretch.tests, stretch.segments, stretch.counts
    period_starts = segments.spread(np.array([test.period_start for test in tests], np.int64))
    spent = baseline_since(tests, segments, period_starts, [test.run.settings.start for test in tests])
    ceiling = np.maximum(counts.expected - spent, 0) * stretch.spread(lambda test: 1 + test.run.settings.margin)
    log_e = monitor.baseline_log_e(counts.phase_treatment, ceiling, stretch.settings.phi)
    log_e = np.where(counts.ends_tick, log_e - stretch.spread(lambda test: test.penalty), -np.inf)
    never = np.zeros(len(log_e), bool)
    return Harm(log_e, log_e >= stretch.thresholds, never, never)
