"""From events that name their arm to the steps of their comparisons.

Unread events pass through here too, so that the guard sees just those that would have counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streams.engine.attribution import Sight, filters, noting
from streams.engine.attribution.batch import Batch, Due, Events
from streams.engine.attribution.declared.phases import Phases, place_in_phases
from streams.engine.attribution.declared.split import GREATEST_RATIO
from streams.engine.attribution.declared.split_checks import SplitChecks, SplitSeen
from streams.engine.attribution.seen import Firsts, Seen
from streams.engine.events import CONTROL, MIXER, NONE, Kind
from streams.engine.evidence.steps import Steps, labels_of
from streams.engine.runs.registry import RunRegistry
from streams.engine.runs.run import Run
from streams.engine.sight.problems import by_arm, of_a_feed
from streams.engine.storage.by_slot import BySlot
from streams.engine.storage.rows import DECLARED_SPLIT, Rows
from streams.model.arrays import Flags, Floats, Hashes, Ints, spans
from streams.model.time import LONG_AGO

_RESTS_ON = "It rests on the declared split, and on both arms' events reaching Kafka alike."


class _Pairs(NamedTuple):
    """Events, each with one of the treatment arms that it bears on."""

    rows: Ints
    arms: Ints


class DeclaredWay:
    def __init__(self, rows: Rows, registry: RunRegistry, seen: Seen) -> None:
        self._registry, self._seen = registry, seen
        self._splits = BySlot(rows, DECLARED_SPLIT, SplitSeen)

    def attribute(self, due: Due) -> Iterator[Steps]:
        batch, _ = Batch.of(Events.of(due), self._registry.by_slot)
        if not len(batch):
            return
        noting.note_due(batch, np.ones(len(batch), bool))
        timing = filters.timing(batch)
        timing.tally(batch, filters.is_read(batch))
        noting.note_rejects(batch, timing.is_within)
        batch = batch.only(timing.is_within)
        if not len(batch):
            return
        events = batch.events
        (adverse,) = (events.kind == Kind.ADVERSE).nonzero()
        noting.note_pulse(batch, events.moment, events.kind == Kind.EXPOSURE, adverse, events.metric[adverse])
        is_duplicate = self._seen.are_duplicates(batch, _id_keys(batch))
        batch.ignore("duplicate", is_duplicate & filters.is_read(batch))
        for firsts in self._seen.first_events(batch.only(~is_duplicate)):
            yield self._steps(firsts)

    def withholds(self, run: Run, arm: int, metric: int) -> bool:
        return False

    def sight(self, run: Run, as_of: int | None) -> Sight:
        settings, state = run.settings, self._split_of(run, False)
        exposures = state.first_exposures if state else []
        problems = list(state.problems(run)) if state else []
        warnings = []
        if state and state.first.mismatched:
            warnings.append(
                f"split mismatch: exposures ({by_arm(run.arms, exposures)}) do not match the declared weights"
            )
        if run.doubts_loose:
            problems += of_a_feed(run.ledger.units, "events_without_unit")
        if settings.arms_assumed and settings.tolerance:
            warnings.append("no split was stated, so equal arms are assumed, and nothing is cleared: set `arms`")
        stage = max(run.progress.latest_phase, settings.phase_at(as_of) if as_of and settings.tolerance else 0)
        treatments = list(range(run.first_treatment, len(run.arms)))
        return Sight(
            problems, exposures, stage, _RESTS_ON, treatments, not settings.arms_assumed, None, tuple(warnings)
        )

    def forget(self, run: Run) -> None:
        self._splits.delete(run.slot)

    def save(self) -> None:
        self._splits.save()

    def _split_of(self, run: Run, has_exposures: bool) -> SplitSeen | None:
        if has_exposures:
            return self._splits.change(run.slot).follow(run)
        return self._splits.stored[run.slot].follow(run) if run.slot in self._splits.stored else None

    def _steps(self, firsts: Firsts) -> Steps:
        """Tallies what does not count."""
        batch, events = firsts.batch, firsts.batch.events
        checks, is_read = SplitChecks(batch, self._seen.units), filters.is_read(batch)
        counts_units = batch.spread(lambda run: run.settings.count == "units") > 0
        is_repeat = firsts.is_repeat & counts_units | checks.is_repeat
        batch.ignore("repeat", is_repeat & is_read)
        phases = place_in_phases(batch, ~is_repeat & is_read)
        is_fresh = phases.is_usable & ~is_repeat
        _note_late(batch, is_fresh & is_read)

        is_counted = is_fresh & (events.kind == Kind.ADVERSE)
        lacks_unit = is_counted & counts_units & (events.unit == 0)
        noting.note_feed(batch, lambda run: run.ledger.units, is_counted & ~lacks_unit, lacks_unit)
        for run, count in batch.count_by_run(lacks_unit):
            run.ledger.without_unit += count

        rows, steps = _as_steps(batch, is_counted, is_fresh, phases)
        is_loose = (lacks_unit | firsts.is_repeat) & is_counted
        if is_loose.any():
            steps.is_loose[:] = (is_loose & (batch.spread(lambda run: run.declaration.trusts_loose) == 0))[rows]
        doubts_loose = np.where(counts_units, batch.spread(lambda run: run.doubts_loose), firsts.repeats_plainly)
        steps.doubts_loose[:] = doubts_loose[rows]
        checks.run(phases, steps, rows, self._split_of)
        return steps


def _id_keys(batch: Batch) -> Hashes:
    """A duplicate has the same id, arm, unit and metric: an id is often unique only within a service or a device."""
    events = batch.events
    kind, arm, metric = (column.astype(np.uint64) for column in (events.kind, events.arm, events.metric))
    rest = (events.unit * MIXER + (kind << 16) + (arm << 8) + metric) * MIXER
    is_id_enough = batch.spread(lambda run: run.declaration.ids_stand_alone).astype(bool) & filters.is_read(batch)
    return np.asarray(events.id + rest * ~is_id_enough)


def _note_late(batch: Batch, counts: Flags) -> None:
    moments = np.where(counts, batch.events.moment, LONG_AGO)
    latest = batch.groups.cummax(moments, [run.progress.latest_moment for run in batch.present])
    for run, moment in zip(batch.present, latest[batch.groups.lasts].tolist(), strict=True):
        run.progress.latest_moment = moment
    for run, count in batch.count_by_run(counts & (moments < latest)):
        run.ledger.late += count


def _are_successes(batch: Batch) -> Flags:
    is_success = np.zeros(len(batch), bool)
    for run, place in batch.places():
        if run.settings.successes:
            successes = [run.settings.metrics.index(name) for name in run.settings.successes]
            is_success[place] = np.isin(batch.events.metric[place], successes)
    return is_success


def _as_steps(batch: Batch, is_counted: Flags, is_fresh: Flags, phases: Phases) -> tuple[Ints, Steps]:
    """The event of each step, and the steps, by comparison. An arm with no traffic is compared with nothing."""
    events, is_success = batch.events, _are_successes(batch)
    first_treatments = batch.spread(lambda run: run.first_treatment)
    names_treatment = (events.arm >= first_treatments) & (events.arm != NONE)
    is_unread = is_fresh & (events.kind == Kind.UNREAD) & (events.metric != NONE) & (first_treatments > 0)
    is_unread &= np.where(is_success, events.arm != CONTROL, ~names_treatment)  # it may be the witness's
    pairs = _pair(batch, is_counted | is_unread, names_treatment)
    labels, shares = _labels(batch, pairs), _shares(batch, pairs, phases.own)
    safe_shares = np.zeros(len(shares))
    if (phases.written != phases.own).any():
        safe_shares = _shares(batch, pairs, phases.written)
        safe_shares = np.where(is_success[pairs.rows], 1 - safe_shares, safe_shares).clip(max=1 - 1 / GREATEST_RATIO)

    order: Ints | slice = slice(None)
    if not shares.all() or (labels[1:] < labels[:-1]).any():
        (order,) = shares.nonzero()
        order = order[labels[order].argsort(kind="stable")]
    rows = pairs.rows[order]
    return rows, Steps.of(
        comparison=labels[order],
        moment=np.where(events.is_dated, events.moment, events.arrival)[rows],
        phase=phases.reached[rows],
        stage=phases.reached[rows],
        is_control=(is_counted & ~names_treatment)[rows],
        is_treatment=(is_counted & names_treatment)[rows],
        unread=is_unread[rows].astype(float),
        share=shares[order],
        safe_share=safe_shares[order],
        **{name: getattr(events, name)[rows] for name in ("tick", "time", "arrival", "due", "traits")},
    )


def _pair(batch: Batch, is_step: Flags, names_treatment: Flags) -> _Pairs:
    """A treatment's event bears on its own arm, and any other on every treatment."""
    (rows,) = is_step.nonzero()
    arms = np.where(names_treatment, batch.events.arm, 1)[rows]
    if all(len(run.settings.arms) <= 2 for run in batch.present):
        return _Pairs(rows, arms)
    copies = np.where(names_treatment, 1, batch.spread(lambda run: len(run.settings.arms) - 1))[rows]
    return _Pairs(rows.repeat(copies), spans(arms, copies))


def _labels(batch: Batch, pairs: _Pairs) -> Ints:
    by_run = np.array([(run.first_treatment, run.metric_count, run.slot) for run in batch.present])
    first_arms, metric_counts, slots = by_run.T.take(batch.groups.numbers[pairs.rows], axis=1)
    return labels_of(slots, (pairs.arms - first_arms) * metric_counts + batch.events.metric[pairs.rows])


def _shares(batch: Batch, pairs: _Pairs, phases: Ints) -> Floats:
    """As declared for each event's phase. Against a baseline they are not used."""
    tables = [run.settings.ratios for run in batch.present]
    ratios = np.array([ratio for table in tables for ratio in table]).clip(max=GREATEST_RATIO)
    places = np.cumsum([0, *map(len, tables)])[batch.groups.numbers[pairs.rows]] + pairs.arms
    if phases.any():
        places += (phases * batch.spread(lambda run: len(run.settings.arms)))[pairs.rows]
    return np.asarray((ratios / (1 + ratios))[places])
