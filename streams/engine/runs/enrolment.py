"""Takes one run's arms, and its split, from exposures.

A unit is enrolled by its first exposure, into a cohort of 32. Its first event of a metric counts, at the treatment's
share among the cohort's units that have had none. Events wait until their cohort closes. When many units show
another arm, all enrolments end: to move one unit alone would drain control, if exposures are logged only on change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streams.engine.events import CONTROL, NONE
from streams.engine.runs.cohorts import ClosedCohorts, Cohort, OpenCohort
from streams.engine.runs.run import Run
from streams.engine.storage.hash_index import ABSENT
from streams.model.arrays import Hashes, Ints
from streams.model.time import HOUR, NEVER

COHORT_UNITS = 32
COHORT_LIFE_US = HOUR
BLOCK_EXPOSURES = 1000
BLOCK_MOVERS = 20

# What is kept for each unit: its cohort, whether it has ever had an event, and its arm.
_ARM, HAD_EVENT, _COHORT_SHIFT = 31, 32, 6


class Instant(NamedTuple):
    """The record at which events count."""

    tick: int
    time: int
    moment: int


class Draw(NamedTuple):
    """One event in one comparison."""

    slot: int
    comparison: int
    tick: int
    time: int
    moment: int
    is_treatment: bool
    is_held: bool
    is_saturated: bool
    share: float


class Timeline(NamedTuple):
    """The joined events of a batch. Every run's clock goes by them, whoever's they are."""

    tick: Ints
    time: Ints
    clock: Ints

    def reaching(self, moment: int) -> Instant:
        at = int(self.clock.searchsorted(moment))
        return Instant(self.tick.item(at), max(self.time.item(at), self.clock.item(at)), self.clock.item(at))


@dataclass
class Records:
    """Exposures, and the events that may be theirs, of many runs. The lists are read for every record."""

    entry: list[int]
    """The place in `enrolled` of its unit in its run."""
    arm: list[int]
    """NONE for an event."""
    now: list[int]
    is_late: list[bool]
    unit: Hashes
    metric: Ints
    tick: Ints
    time: Ints
    clock_before: Ints
    """That of the joined events before it."""
    timeline: Timeline
    enrolled: list[int]
    blocks: list[int]
    """For each metric of each unit that has or had an event: the block of its last one in this period, or ABSENT."""
    first_block: dict[int, int]
    """Where a unit's entries in `blocks` begin."""
    matches: list[int] = field(default_factory=list)
    """The events whose unit was enrolled."""

    def instant(self, row: int) -> Instant:
        return Instant(self.tick.item(row), max(self.time.item(row), self.now[row]), self.now[row])


class Enroller:
    """Adds to `draws` the events of `run` that count."""

    def __init__(self, run: Run, cohorts: ClosedCohorts, draws: list[Draw]) -> None:
        assert run.progress.enrolment is not None
        self._run, self._state, self._cohorts, self._draws = run, run.progress.enrolment, cohorts, draws
        self._settings = run.settings
        self._metrics = len(run.settings.metrics) or 1
        self._deadline = min([NEVER, *(each.deadline for each in self._state.filling.values())])

    def take(self, records: Records, rows: slice) -> Iterator[None]:
        """Pauses where it must know which arms the draws so far have stopped."""
        state, enrolled, repeats = self._state, records.enrolled, 0
        least_current = state.first_cohort << _COHORT_SHIFT
        columns = range(rows.start, rows.stop), records.entry[rows], records.arm[rows], records.now[rows]
        for row, entry, arm, now in zip(*columns, strict=True):
            if now >= self._deadline:
                self.catch_up(records.timeline, records.clock_before.item(row))
            kept = enrolled[entry]
            if arm == NONE:
                if kept >= least_current:
                    self._match(records, row, entry)
            else:
                if kept < least_current:
                    self._enrol(records, row, entry, arm)
                elif kept & _ARM == arm:
                    repeats += 1
                else:
                    self._note_mover(records.unit.item(row))
                state.block_exposures += 1
                if state.block_exposures == BLOCK_EXPOSURES:
                    yield from self._end_block(records.instant(row))
                    least_current = state.first_cohort << _COHORT_SHIFT
            if now >= self._deadline:
                self.close(records.instant(row), due_by=now)
        self._run.ignore("repeat", repeats)

    def catch_up(self, timeline: Timeline, clock: int) -> None:
        """Close each cohort that other units' events have carried past its deadline, at the first that did."""
        while self._deadline <= clock:
            self.close(timeline.reaching(self._deadline) if self._holds_events_due() else None, self._deadline)

    def close(self, instant: Instant | None, due_by: int = NEVER) -> None:
        for kind in [kind for kind, each in self._state.filling.items() if each.deadline <= due_by]:
            self._close(kind, instant)

    def _holds_events_due(self) -> bool:
        return any(each.held and each.deadline == self._deadline for each in self._state.filling.values())

    def _enrol(self, records: Records, row: int, entry: int, arm: int) -> None:
        state, kept = self._state, records.enrolled[entry]
        is_known = kept != ABSENT
        spent = []
        if not is_known:
            kept = 0
            phase = self._settings.phase_at(records.now[row]) if self._settings.ramp else 0
            if phase not in state.new_units:
                state.new_units[phase] = [0] * len(self._settings.arms)
            state.new_units[phase][arm] += 1
        elif kept & _ARM in state.barred_arms:
            self._run.ignore("stopped_arm")
            return
        else:
            state.changes += kept & _ARM != arm
            if kept & HAD_EVENT:
                first = records.first_block[entry]
                spent = [metric for metric in range(self._metrics) if records.blocks[first + metric] != ABSENT]
        if spent and len(spent) == self._metrics and self._settings.renew_us is None:
            # It is at risk no more, so it needs no cohort. But it can still show a reshuffle.
            records.enrolled[entry] = state.first_cohort << _COHORT_SHIFT | HAD_EVENT | arm
            return

        # Returning units, and exposures that come late, may not be split as the others of the moment are.
        kind = 2 * is_known + records.is_late[row]
        filling = state.filling.get(kind) or self._open(kind, records.now[row])
        records.enrolled[entry] = filling.number << _COHORT_SHIFT | kept & HAD_EVENT | arm
        filling.cohort.sizes[arm] += 1
        filling.size += 1
        for metric in spent:
            filling.cohort.spend(arm, metric)
        if filling.size == COHORT_UNITS:
            self._close(kind, records.instant(row))

    def _open(self, kind: int, now: int) -> OpenCohort:
        state, run = self._state, self._run
        deadline = now + COHORT_LIFE_US
        if run.settings.renew_us is not None and run.period_start is not None:
            deadline = min(deadline, run.period_start + run.settings.renew_us)
        cohort = Cohort(run.progress.period.owner, [0] * len(self._settings.arms))
        filling = state.filling[kind] = OpenCohort(state.next_cohort, deadline, cohort)
        state.next_cohort += 1
        self._deadline = min(self._deadline, deadline)
        return filling

    def _close(self, kind: int, instant: Instant | None) -> None:
        filling = self._state.filling.pop(kind)
        self._deadline = min([NEVER, *(each.deadline for each in self._state.filling.values())])
        self._state.note_closed(filling.cohort.sizes)
        if instant is not None:
            self._draw(filling.cohort, filling.held, instant)
        self._cohorts.put(self._run.slot, filling.number, filling.cohort)

    def _note_mover(self, unit: int) -> None:
        self._state.changes += 1
        self._run.ignore("repeat")
        if len(self._state.block_movers) < BLOCK_MOVERS:
            self._state.block_movers.add(unit)

    def _end_block(self, instant: Instant) -> Iterator[None]:
        state = self._state
        is_reshuffle = len(state.block_movers) >= BLOCK_MOVERS
        state.block_exposures, state.block_movers = 0, set()
        if not is_reshuffle:
            return
        self.close(instant)
        self._cohorts.discard(self._run.slot, state.first_cohort, state.next_cohort)
        state.first_cohort = state.next_cohort = state.next_cohort + 1
        state.reshuffles += 1
        if len(self._settings.arms) > 2:
            # A stopped arm's units come back as control's, and would bias it against the arms that go on.
            yield
            state.barred_arms = list(self._run.progress.stops)

    def _match(self, records: Records, row: int, entry: int) -> None:
        records.matches.append(row)
        metric, run = records.metric.item(row), self._run
        if metric == NONE:
            return
        block = records.first_block[entry] + metric
        last_block = records.blocks[block]
        records.blocks[block] = run.progress.saturation.note(records.unit.item(row), last_block)
        if last_block != ABSENT:
            run.ignore("repeat")
            return
        run.progress.late += records.is_late[row]
        records.enrolled[entry] |= HAD_EVENT
        arm, number = records.enrolled[entry] & _ARM, records.enrolled[entry] >> _COHORT_SHIFT
        for filling in self._state.filling.values():
            if filling.number == number:
                filling.held.append((arm, metric))
                return
        cohort = self._cohorts.get(run.slot, number, run.progress.period.owner)
        self._draw(cohort, [(arm, metric)], records.instant(row))
        self._cohorts.put(run.slot, number, cohort)

    def _draw(self, cohort: Cohort, events: list[tuple[int, int]], instant: Instant) -> None:
        """The events count as one tick, so all have the shares from before any of them."""
        run, at_risk = self._run, {metric: cohort.at_risk(metric) for _, metric in events}
        flags = self._state.is_one_arm_at_a_time, run.progress.saturation.is_saturated
        for arm, metric in events:
            cohort.spend(arm, metric)
            sizes = at_risk[metric]
            compared = [each for each in range(1, len(sizes)) if sizes[each] and arm in (CONTROL, each)]
            if not sizes[CONTROL] or not compared:
                run.ignore("no_comparison")
                continue
            for treatment in compared:
                share = sizes[treatment] / (sizes[CONTROL] + sizes[treatment])
                comparison = (treatment - 1) * self._metrics + metric
                self._draws.append(Draw(run.slot, comparison, *instant, arm != CONTROL, *flags, share))
