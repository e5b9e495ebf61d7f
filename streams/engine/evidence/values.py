"""Harm within one value of a field. If the treatment does nothing, a value says nothing of the arm.

Any value that looks harmed holds its run. A segment's goes on to stop the arm, unless it may only be another value
under a new name: see `guards.twins`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor import rules
from streams.engine.evidence.guards import order, twins
from streams.engine.evidence.harm import Harm
from streams.engine.evidence.steps import Test
from streams.engine.evidence.stretch import Stretch
from streams.engine.evidence.tallies import (
    NO_VALUE,
    SEGMENTS_PART,
    SIGNATURE_PART,
    TRAIL,
    TRAIL_STEPS,
    Tally,
    ValueTable,
    as_segment,
    log_parts,
)
from streams.engine.groups import Groups
from streams.engine.storage.traits import Traits
from streams.model.arrays import Flags, Floats, Ints, Structs, concatenate, distinct, grouping_order
from streams.model.messages import Segment

_SUSPECTS = 3
_LEAST_SHARE = 1e-6  # that a trail can tell from 0 or 1
_CHECKED_BITS = 7
_CHECKED_EXCESS = 30  # in nats


class SegmentStop(NamedTuple):
    step: int
    """The last of its tick."""
    log_e: float
    """Scaled so that it stops where the pooled events' would."""
    segment: Segment


class FieldWeighing:
    """One field of every comparison of a stretch. To make it moves their tables past the stretch."""

    def __init__(self, stretch: Stretch, harm: Harm, index: int, codes: Ints, values: list[str]) -> None:
        """`codes` give each step's value."""
        assert harm.worst is not None
        self._stretch, self._harm, self._worst = stretch, harm, harm.worst
        self._tables = [test.tables[index] for test in stretch.tests]
        steps, groups = stretch.steps, stretch.groups
        least_share = self._worst.least_share
        self._share = self._worst.share if least_share is None else np.maximum(self._worst.share, least_share)
        self._expected = steps.is_control * steps.share / (1 - steps.share)
        self._doubt = stretch.beats.is_suspect - self._worst.treatment + steps.unread * self._share / (1 - self._share)
        self._counts = steps.is_counted & ~(steps.is_loose & steps.doubts_loose)

        # From here on, each value's steps are together.
        (rows,) = self._counts.nonzero()
        keys = groups.numbers[rows] * len(values) + codes[rows]
        by_value = grouping_order(keys)
        self._rows, self._values = rows[by_value], Groups(keys[by_value])
        self._tallies = self._find_tallies(values)
        self._ranks = np.zeros(len(steps.tick), np.int64)
        self._ranks[self._rows] = self._values.spread([each.rank for each in self._tallies])
        self._opening_trails = [table.trail for table in self._tables]
        self._trail = self._as_trail()
        self._total_suspect = groups.cumsum(self._counts & stretch.beats.is_suspect, self._totals("suspect"))
        self._total_doubt = groups.cumsum(self._doubt, self._totals("doubt"))
        self.stops: dict[int, SegmentStop] = {}
        """By the comparison's number in the stretch."""
        if len(rows):
            self._weigh()
        self._note_totals()

    def suspects(self, step: int) -> list[tuple[float, Segment]]:
        """The values with an excess, as things stood after a step, each with its log E."""
        table = self._tables[self._stretch.groups.numbers[step]]
        tallies, sums = self._tallies_after(step)
        (some,) = (sums.suspect > sums.shares + 1e-6).nonzero()
        log_e = rules.tally_log_e(sums.events[some], sums.suspect[some], sums.shares[some])
        worst = [(log_e.item(at), some.item(at)) for at in np.argsort(-log_e, kind="stable")[:_SUSPECTS]]
        return [(each, self._segment(table, tallies[at].value, sums.of(at))) for each, at in worst]

    def make_room(self) -> None:
        for table in self._tables:
            table.make_room()

    def _totals(self, name: str) -> list[float]:
        return [getattr(table.totals, name) for table in self._tables]

    def _find_tallies(self, values: list[str]) -> list[Tally]:
        """New ones are ranked in the order of their first steps."""
        numbers, codes = np.divmod(self._values.labels, len(values))
        in_order = self._rows[self._values.starts].argsort()
        pairs = zip(numbers[in_order].tolist(), codes[in_order].tolist(), strict=True)
        tallies = [self._tables[number].tally(values[code]) for number, code in pairs]
        return [tallies[at] for at in in_order.argsort().tolist()]

    def _as_trail(self) -> Structs:
        trail = np.empty(len(self._ranks) * self._tables[0].is_segment, TRAIL)
        if len(trail):
            trail["rank"], trail["is_suspect"] = self._ranks, self._stretch.beats.is_suspect
            trail["may_begin"] = self._worst.released > 0
            trail["share"], trail["doubt"] = self._share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE), self._doubt
        return trail

    def _weigh(self) -> None:
        stretch, values, rows, tallies = self._stretch, self._values, self._rows, self._tallies
        columns = np.ones(len(rows)), stretch.beats.is_suspect[rows], self._share[rows], self._expected[rows]
        before = np.array([(each.events, each.suspect, each.shares, each.expected) for each in tallies], float).T
        sums = twins.Sums(*map(values.cumsum, columns, before))
        ends_tick = np.append(np.diff(stretch.steps.tick[rows]) != 0, True)
        ends_tick[values.lasts] = True
        numbers = stretch.groups.numbers[rows[values.starts]]
        field_bars = np.array([_bar(test, table) for test, table in zip(stretch.tests, self._tables, strict=True)])
        bars = values.spread(field_bars[numbers] - log_parts(self._ranks[rows[values.starts]]))

        if self._tables[0].is_segment and stretch.settings.rule == "onset" and not stretch.is_success:
            log_e = self._bet_on_onset(ends_tick)
        else:
            is_asked = ends_tick & (rules.greatest_log_e(*sums[:3]) >= bars)
            is_asked[values.lasts] = True
            log_e = np.full(len(rows), -np.inf)
            log_e[is_asked] = rules.tally_log_e(*(each[is_asked] for each in sums[:3]))

        opening_log_e = np.array([each.log_e for each in tallies])
        last_steps = stretch.groups.cumsum(np.ones(len(self._ranks), np.int64), self._totals("steps"))[rows]
        counts = sums.events.astype(np.int64), sums.suspect.astype(np.int64)
        lasts = (column[values.lasts].tolist() for column in (*counts, *sums[2:], last_steps, log_e))
        for each, events, suspect, shares, expected, last_step, last_log_e in zip(tallies, *lasts, strict=True):
            each.events, each.suspect, each.shares, each.expected = events, suspect, shares, expected
            each.last_step, each.log_e = last_step, last_log_e
        if (has_crossed := (log_e >= bars) & ~stretch.steps.is_held[rows]).any():
            is_due = _has_grown(
                values, ends_tick, (sums.events, before[0]), (log_e - bars, opening_log_e - bars[values.starts])
            )
            self._judge((has_crossed & is_due).nonzero()[0], sums, log_e, bars)

    def _bet_on_onset(self, ends_tick: Flags) -> Floats:
        """A value's bets begin only where the pooled worst case could have begun one since its last step."""
        stretch, values, rows, tallies, rule = self._stretch, self._values, self._rows, self._tallies, rules.Onset()
        openings = stretch.groups.cumsum(self._worst.released > 0, self._totals("openings"))[rows]
        may_begin = openings != values.previous(openings, [each.last_opening for each in tallies])
        released, left = order.deferred(values, np.ones(len(rows)), may_begin, [each.unstaked for each in tallies])
        suspect = stretch.beats.is_suspect[rows].astype(float)
        start = rule.start().tobytes()
        states = np.frombuffer(b"".join([each.state or start for each in tallies])).reshape(len(tallies), -1)
        log_e = np.full(len(rows), -np.inf)
        ticks = rules.Ticks(values.starts, 1 - suspect, suspect, self._share[rows], released)
        states, log_e[ends_tick] = rule.advance(states, ticks, ends_tick)
        for each, state, *rest in zip(tallies, states, openings[values.lasts].tolist(), left.tolist(), strict=True):
            each.state, (each.last_opening, each.unstaked) = state.tobytes(), rest
        return log_e

    def _judge(self, crossed: Ints, sums: twins.Sums, log_e: Floats, bars: Floats) -> None:
        """Go through the crossings in the order of their steps, until there is nothing left to decide."""
        stretch = self._stretch
        tick_ends = np.flatnonzero(stretch.counts.ends_tick)
        for at in crossed[self._rows[crossed].argsort()].tolist():
            step = tick_ends.item(tick_ends.searchsorted(self._rows[at]))
            number, tally = stretch.groups.numbers.item(step), self._tallies[self._values.numbers[at]]
            test, table = stretch.tests[number], self._tables[number]
            may_stop = table.is_segment and tally.value != NO_VALUE and test.may_stop and number not in self.stops
            if tally.found is not None and not may_stop:
                continue
            windows, bar = self._windows(step, tally, sums.of(at)), bars.item(at)
            # After the treatment has been better, late harm cannot stop it, but a person must hear of it.
            candidates = windows[:1] if stretch.is_success else windows
            shown = next((each for each in candidates if each.shows_harm(tally.rank, bar)), None)
            if shown is None:
                continue
            segment = self._segment(table, tally.value, shown.of(tally.rank))
            if tally.found is None:
                table.note_worse(tally, segment)
            may_stop = may_stop and shown is windows[0] and self._may_decide(step)
            if may_stop and twins.outlives_twins(windows, tally.rank, bar):
                self.stops[number] = SegmentStop(step, log_e.item(at) - bar - math.log(test.alpha), segment)

    def _may_decide(self, step: int) -> bool:
        """A declared treatment with no success at all may have a dead feed."""
        stretch = self._stretch
        return not stretch.is_success or stretch.settings.assignment != "events" or bool(stretch.counts.treatment[step])

    def _windows(self, step: int, tally: Tally, sums: twins.Sums) -> list[twins.Window]:
        """First the steps in which a stop must hold; then any others, in which its twins may show."""
        stretch, number = self._stretch, self._stretch.groups.numbers.item(step)
        doubt = self._total_doubt.item(step) / max(self._total_suspect.item(step), 1)
        if not self._tables[number].is_segment:
            return [twins.Window(np.array([tally.rank]), twins.Sums(*np.array(sums)[:, None]), doubt)]
        tallies, all_sums = self._tallies_after(step)
        whole = twins.Window(np.array([each.rank for each in tallies]), all_sums, doubt)
        start = max(stretch.groups.starts.item(number), step + 1 - TRAIL_STEPS)
        trail = concatenate([self._opening_trails[number], self._trail[start : step + 1]])[-TRAIL_STEPS:]
        lately = twins.worst_lately(trail, tally.rank)
        if lately is None:
            return [whole]
        needs_whole = stretch.is_success or (
            self._harm.needs_whole_run is not None and self._harm.needs_whole_run[step]
        )
        is_whole_worse = whole.log_e(tally.rank) > lately.log_e(tally.rank) + 1e-3
        return [whole, lately] if needs_whole or is_whole_worse else [lately, whole]

    def _tallies_after(self, step: int) -> tuple[list[Tally], twins.Sums]:
        """All of one comparison's. They have been moved past the whole stretch, so later steps are taken off."""
        stretch = self._stretch
        number = stretch.groups.numbers[step]
        tallies = sorted(self._tables[number].tallies.values(), key=lambda each: each.rank)
        sums = np.array([(each.events, each.suspect, each.shares, each.expected) for each in tallies], float)
        later = np.arange(step + 1, stretch.groups.lasts[number] + 1)
        later = later[self._counts[later]]
        places = np.searchsorted([each.rank for each in tallies], self._ranks[later])
        columns = np.ones(len(later)), stretch.beats.is_suspect[later], self._share[later], self._expected[later]
        taken = [np.bincount(places, column, len(tallies)) for column in columns]
        return tallies, twins.Sums(*(sums.reshape(-1, 4).T - taken))

    def _segment(self, table: ValueTable, value: str, sums: twins.Sums) -> Segment:
        events, suspect, expected = round(float(sums.events)), round(float(sums.suspect)), float(sums.expected)
        return as_segment(table.name, value, events, suspect, expected, is_success=self._stretch.is_success)

    def _note_totals(self) -> None:
        groups = self._stretch.groups
        columns = (
            groups.sum(self._worst.released > 0),
            self._total_suspect[groups.lasts],
            self._total_doubt[groups.lasts],
        )
        for table, (_, place), openings, *lasts in zip(
            self._tables, groups, *(c.tolist() for c in columns), strict=True
        ):
            table.totals.suspect, table.totals.doubt = lasts
            table.totals.openings += openings
            table.totals.steps += place.stop - place.start
            if table.is_segment:
                table.extend_trail(self._trail[place])


def weigh_values(stretch: Stretch, harm: Harm, traits: Traits) -> Iterator[FieldWeighing]:
    if not stretch.settings.fields:
        return
    firsts, places = distinct(stretch.steps.traits)
    described = [traits[number] for number in stretch.steps.traits[firsts].tolist()]
    for index, name in enumerate(stretch.settings.fields):
        values: dict[str, int] = {}
        codes = np.array([values.setdefault(each.get(name, NO_VALUE), len(values)) for each in described])
        yield FieldWeighing(stretch, harm, index, codes[places], list(values))


def suspects_at(weighings: list[FieldWeighing], step: int) -> tuple[Segment, ...]:
    """The worst of each field first, since one harm shows in each."""
    ranked = [
        (place > 0, -log_e, segment)
        for weighing in weighings
        for place, (log_e, segment) in enumerate(weighing.suspects(step))
    ]
    return tuple(segment for *_, segment in sorted(ranked, key=lambda each: each[:2])[: max(_SUSPECTS, len(weighings))])


def _has_grown(values: Groups, ends_tick: Flags, events: tuple[Floats, Floats], excess: tuple[Floats, Floats]) -> Flags:
    """Whether a crossing is worth a check, which takes long: its value's events have grown by 1%, or its log E by 1.

    Each pair has the figure after each step, and each value's before its first.
    """

    def rounded(count: Floats) -> Floats:
        return np.asarray(count - count % 2.0 ** np.maximum(np.frexp(count)[1] - _CHECKED_BITS, 0))

    def level(excess: Floats) -> Floats:
        return np.asarray(np.floor(excess.clip(-1, _CHECKED_EXCESS)))

    has_grown = np.zeros(len(ends_tick), bool)
    for now, before in map(rounded, events), map(level, excess):
        has_grown |= now > values.previous(values.latest(now, ends_tick, before), before)
    return has_grown


def _bar(test: Test, table: ValueTable) -> float:
    """The log E that a field's values need, before each pays for its rank."""
    segments = len(test.run.settings.segments)
    whole = test.alpha / (1 - SEGMENTS_PART) if segments else test.alpha
    return test.penalty - math.log(whole * (SEGMENTS_PART / segments if table.is_segment else SIGNATURE_PART))
