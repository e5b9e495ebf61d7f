"""The evidence of harm after each tick, and whether it holds in the worst case that the guards give."""

from dataclasses import dataclass, field

import numpy as np

import monitor
from monitor import rules
from streams.engine.evidence import bets
from streams.engine.evidence.comparison import Part
from streams.engine.evidence.counts import baseline_since
from streams.engine.evidence.stretch import Stretch
from streams.engine.evidence.worst_case import cost_of_undated, is_live, worst_case
from streams.engine.groups import Groups
from streams.model.arrays import Flags, Floats
from streams.model.messages import Onset
from streams.model.time import MILLISECOND, Time

GUARDS = "guards"
"""In place of a problem, for whichever guard explains the most."""

_BENEFIT_EVERY = 16  # events. A benefit that matters is shown for much longer than that.
_FADING = 3  # in nats
_LIVE_PART = 5


@dataclass
class Harm:
    log_e: Floats
    """-∞ within a tick. The period's penalty is not taken off."""
    has_crossed: Flags
    doubts: list[tuple[str | None, Flags]] = field(default_factory=list)
    """Where a stop is withheld, with the problem to show for it, if any. The first that applies is shown."""
    worst: rules.Ticks | None = None
    needs_whole_run: Flags | None = None
    """Where the order of events may mislead the onset rule."""
    opening_states: Floats | None = None
    ticks: rules.Ticks | None = None
    """Those two are kept under the onset rule, to go through the steps again as far as a stop."""

    def onset(self, stretch: Stretch, step: int) -> Onset | None:
        """About when the harm began, as the bets stood after one step."""
        if self.ticks is None or self.ticks.marks is None or self.opening_states is None:
            return None
        number = stretch.groups.numbers[step]
        so_far = slice(stretch.groups.starts[number], step + 1)
        control, treatment, share, released = (np.asarray(column)[so_far] for column in self.ticks[1:5])
        ticks = rules.Ticks(np.zeros(1, np.int64), control, treatment, share, released, marks=self.ticks.marks[so_far])
        (state,), _ = rules.Onset().advance(self.opening_states[[number]], ticks, np.zeros(len(share), bool))
        time, controls, treatments, expected = rules.Onset().onset(state[None])[0].tolist()
        counts = stretch.counts
        since = {
            "control": round(counts.control[step] - controls),
            "treatment": round(counts.treatment[step] - treatments),
        }
        # Starts are averaged, so the estimate errs early: by up to half of the delay, in simulations.
        earliest, latest = rules.Onset().plausible_times(state)
        latest = max(latest, (time + stretch.steps.moment.item(step)) / 2)
        time, earliest, latest = (Time(round(each / MILLISECOND) * MILLISECOND) for each in (time, earliest, latest))
        expected_since = counts.expected.item(step) - expected
        if expected_since <= 0:  # under exposures, shares that fall also lower what was expected before
            expected_since = max(since["control"], 0) * counts.ratio.item(step)
        return Onset(time, since, expected_since, earliest, latest)


def weigh_harm(stretch: Stretch) -> Harm:
    """Moves the comparisons' states past the stretch."""
    if stretch.settings.baseline is not None:
        return _against_baseline(stretch)
    rule, comparisons, steps, needed = stretch.rule, stretch.comparisons, stretch.steps, stretch.needed
    is_onset = isinstance(rule, rules.Onset)
    tolerated = stretch.spread(lambda test: 1 + test.run.settings.margin)
    ticks = stretch.ticks(ratio=tolerated, share=np.maximum(stretch.beats.share, steps.safe_share))
    if is_onset:
        ticks = ticks._replace(marks=_marks(stretch))
    opening_states = bets.load(rule, Part.HARM, comparisons) if is_onset else None
    log_e = bets.advance(rule, Part.HARM, comparisons, ticks, stretch.counts.ends_tick)
    harm = Harm(log_e, log_e >= needed, opening_states=opening_states, ticks=ticks)

    worst = harm.worst = worst_case(stretch, ticks, tolerated)
    rests_on_loose = _rests_on_loose(stretch, worst, harm.has_crossed)
    worst_log_e = bets.advance(rule, Part.WORST_CASE, comparisons, worst, harm.has_crossed)
    if stretch.is_success and stretch.settings.assignment == "events":
        harm.doubts.append(("successes_silent", stretch.counts.treatment == 0))
    harm.doubts += [(GUARDS, worst_log_e < needed), ("loose_events", rests_on_loose)]
    if is_onset:
        _weigh_order(stretch, harm, worst, worst_log_e)
    if harm.has_crossed.any():
        harm.doubts.append((None, _fades_at_once(stretch, np.where(harm.has_crossed, worst_log_e, log_e))))
    return harm


def _rests_on_loose(stretch: Stretch, worst: rules.Ticks, has_crossed: Flags) -> Flags:
    """Call before the worst case advances. Only comparisons that have had a loose event are looked at."""
    steps, groups, comparisons = stretch.steps, stretch.groups, stretch.comparisons
    has_state = np.array([Part.WITHOUT_LOOSE in each.states for each in comparisons])
    is_needed = has_state | (groups.sum(steps.is_loose) > 0)
    fails = np.zeros(len(has_crossed), bool)
    if not is_needed.any():
        return fails
    own = [each for each, flag in zip(comparisons, is_needed.tolist(), strict=True) if flag]
    bets.branch(Part.WITHOUT_LOOSE, Part.WORST_CASE, own, stretch.rule.start())
    rows, beats = groups.spread(is_needed), stretch.beats
    ticks = rules.Ticks(
        Groups(groups.numbers[rows]).starts,
        (worst.control - (beats.is_witness & steps.is_loose))[rows],
        (worst.treatment - (beats.is_suspect & steps.is_loose))[rows],
        worst.share[rows],
        worst.released[rows],
        None if worst.least_share is None else worst.least_share[rows],
    )
    is_asked = has_crossed & steps.doubts_loose
    log_e = np.full(len(fails), np.inf)
    log_e[rows] = bets.advance(stretch.rule, Part.WITHOUT_LOOSE, own, ticks, is_asked[rows])
    return np.asarray(is_asked & (log_e < stretch.needed))


def _weigh_order(stretch: Stretch, harm: Harm, worst: rules.Ticks, worst_log_e: Floats) -> None:
    """The onset rule goes by the order of events. Where that may mislead, a rule that does not must agree.

    Control runs out of prone units before a better treatment does; the same successes may only come sooner in one arm;
    and undated events may all belong just here.
    """
    was_better = _was_better(stretch) & (stretch.spread(lambda test: test.run.settings.count == "units") > 0)
    may_be_misplaced = worst_log_e - cost_of_undated(stretch, worst.share) < stretch.needed
    harm.needs_whole_run = was_better | stretch.is_success
    is_asked = harm.has_crossed & (harm.needs_whole_run | may_be_misplaced)
    second = bets.advance(rules.Conditional(), Part.SECOND_OPINION, stretch.comparisons, worst, is_asked)
    disagrees = is_asked & (second < stretch.needed)
    harm.doubts.insert(0, ("was_better", disagrees & was_better))
    harm.doubts += [(GUARDS, disagrees & may_be_misplaced), ("fewer_lately", disagrees)]

    # The first event of the witness's flush answers a silence, so wait for the rest of it.
    groups, ends_tick = stretch.groups, stretch.counts.ends_tick
    suspects = groups.cumsum(stretch.beats.is_suspect)
    harm.doubts.append((None, suspects == groups.previous(groups.latest(suspects, ends_tick, 0), 0)))


def _fades_at_once(stretch: Stretch, log_e: Floats) -> Flags:
    """Where live events that arrived together take the evidence back: one arm's clock may have sorted it first."""
    steps = stretch.steps
    (rows,) = stretch.counts.ends_tick.nonzero()
    is_new = (np.diff(steps.due[rows], prepend=-1) != 0) | (np.diff(steps.comparison[rows], prepend=-1) != 0)
    arrivals = Groups(is_new.cumsum())
    lasts = arrivals.spread(rows[arrivals.lasts])
    fades = np.zeros(len(log_e), bool)
    fades[rows] = (is_live(stretch) & (log_e < stretch.needed - _FADING))[lasts]
    # If the arms are plainly sorted within them (by a rank test), only their last step says anything.
    suspect = stretch.beats.is_suspect[rows]
    size, count = arrivals.sizes, arrivals.sum(suspect)
    ranks = arrivals.sum(arrivals.cumsum(np.ones(len(rows), np.int64)) * suspect)
    is_sorted = count * (size + 1) / 2 - ranks > 2 * np.sqrt(count * (size - count) * (size + 1) / 12)
    fades[rows] |= arrivals.spread(is_sorted) & (log_e < stretch.needed)[lasts]
    # A backlog may end in live events too, but most of its events are not.
    fades[rows] &= arrivals.spread(_LIVE_PART * arrivals.sum(is_live(stretch)[rows]) >= arrivals.sizes)
    return fades


def _was_better(stretch: Stretch) -> Flags:
    groups, counts = stretch.groups, stretch.counts
    before = stretch.lasts["control"] + stretch.lasts["treatment"]
    rounds = groups.latest(counts.control + counts.treatment, counts.ends_tick, before) // _BENEFIT_EVERY
    at = rounds > groups.previous(rounds, before // _BENEFIT_EVERY)
    log_e = bets.advance(rules.Conditional(), Part.BENEFIT, stretch.comparisons, stretch.ticks(on_witness=True), at)
    was_better: Flags = groups.cumsum(log_e >= stretch.needed, [each.was_better for each in stretch.comparisons]) > 0
    for comparison, flag in zip(stretch.comparisons, was_better[groups.lasts].tolist(), strict=True):
        comparison.was_better = flag
    return was_better


def _marks(stretch: Stretch) -> Floats:
    """What a bet remembers of the step at which it began."""
    steps, counts = stretch.steps, stretch.counts
    before = stretch.lasts["expected"]
    if stretch.settings.assignment == "events":  # it falls only where the evidence begins late
        before = np.minimum(before, counts.expected[stretch.groups.starts])
    expected = stretch.groups.previous(counts.expected, before)
    control, treatment = counts.control - steps.is_control, counts.treatment - steps.is_treatment
    return np.column_stack([steps.moment, control, treatment, expected])


def _against_baseline(stretch: Stretch) -> Harm:
    tests, groups, counts = stretch.tests, stretch.groups, stretch.counts
    period_starts = groups.spread(np.array([test.period_start for test in tests], np.int64))
    spent = baseline_since(tests, groups, period_starts, [test.run.settings.start for test in tests])
    ceiling = np.maximum(counts.expected - spent, 0) * stretch.spread(lambda test: 1 + test.run.settings.margin)
    log_e = monitor.baseline_log_e(counts.phase_treatment, ceiling, stretch.settings.phi)
    harm = Harm(np.where(counts.ends_tick, log_e, -np.inf), counts.ends_tick & (log_e >= stretch.needed))

    loose = groups.cumsum(stretch.steps.is_loose, [each.loose for each in stretch.comparisons])
    for comparison, count in zip(stretch.comparisons, loose[groups.lasts].tolist(), strict=True):
        comparison.loose = count
    if loose.any():
        without = monitor.baseline_log_e(counts.phase_treatment - loose, ceiling, stretch.settings.phi)
        harm.doubts.append(("loose_events", stretch.steps.doubts_loose & (without < stretch.needed)))
    return harm
