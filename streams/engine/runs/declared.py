"""Runs whose events name their arm, and whose split is declared: from events to the steps of their comparisons."""

import numpy as np

from streams.engine.events import CONTROL, NONE, Kind
from streams.engine.evidence.guards import recent_split, split
from streams.engine.evidence.steps import Steps
from streams.engine.runs import filters
from streams.engine.runs.batch import Batch
from streams.engine.runs.deciding import COMPARISON_BITS, labels_of
from streams.engine.runs.filters import Phases
from streams.engine.runs.repeats import Repeats, find_repeats
from streams.engine.runs.run import Run
from streams.engine.storage.hash_index import ABSENT, HashIndex
from streams.model.arrays import Flags, Floats, Ints, spans


def attribute(batch: Batch, units: HashIndex) -> Steps:
    """Tallies what does not count. Each run must be within one period."""
    events, repeats = batch.events, find_repeats(batch, units)
    batch.ignore("repeat", repeats.is_repeat & filters.is_read(batch))
    phases = filters.place_in_phases(batch, ~repeats.is_repeat)
    is_fresh = phases.is_usable & ~repeats.is_repeat
    is_adverse = is_fresh & (events.kind == Kind.ADVERSE)
    filters.note_late(batch, is_fresh & filters.is_read(batch))
    for run, count in batch.count_by_run(is_adverse & (events.unit == 0)):
        if run.settings.count == "units":
            run.progress.without_unit += count

    rows = (is_adverse | is_fresh & _may_be_controls(batch)).nonzero()[0]
    steps, own_phases = _steps(batch, rows, phases, repeats.is_saturated)
    has_exposures = batch.segments.sum(events.kind == Kind.EXPOSURE).tolist()
    for (run, place), some in zip(batch.places(), has_exposures, strict=True):
        if some or run.progress.split.exposures:
            _guard_split(batch, run, place, phases, repeats, steps, own_phases)
    units.update(repeats.lookup, repeats.kept)
    return steps


def _may_be_controls(batch: Batch) -> Flags:
    events = batch.events
    is_unread = (
        (events.kind == Kind.UNREAD) & (events.metric != NONE) & ((events.arm == CONTROL) | (events.arm == NONE))
    )
    if not is_unread.any():
        return np.asarray(is_unread)
    is_guarded = batch.spread(lambda run: run.settings.control is not None and not run.declaration.began_in_version_1)
    return np.asarray(is_unread & (is_guarded > 0))


def _steps(batch: Batch, rows: Ints, phases: Phases, is_saturated: Flags) -> tuple[Steps, Ints]:
    """By comparison; and the phase of each step's own time. One of control's events bears on every treatment."""
    events = batch.events
    arm_count = batch.spread(lambda run: len(run.settings.arms))
    has_control = batch.spread(lambda run: run.settings.control is not None)
    is_treatment = (events.kind == Kind.ADVERSE) & (events.arm >= has_control)
    arms = np.where(is_treatment, events.arm, 1)[rows]
    if (copies := np.where(is_treatment, 1, arm_count - 1)[rows]).max(initial=1) > 1:
        rows, arms = rows.repeat(copies), spans(arms, copies)

    # The ratios of all runs, end to end.
    tables = [run.settings.ratios for run in batch.present]
    ratios = np.array([ratio for table in tables for ratio in table]).clip(max=split.GREATEST_RATIO)
    offsets = batch.segments.spread(np.cumsum([0, *map(len, tables[:-1])]))[rows] + arms
    own = ratios[offsets + phases.own[rows] * arm_count[rows]]
    last_phase = batch.spread(lambda run: len(run.settings.ramp))
    written_phases = np.clip(events.written_phase, phases.own, last_phase)[rows]
    safe = np.maximum(own, ratios[offsets + written_phases * arm_count[rows]])

    metric_count = batch.spread(lambda run: len(run.settings.metrics) or 1)
    numbers = (arms - has_control[rows]) * metric_count[rows] + events.metric[rows]
    labels = labels_of(batch.spread(lambda run: run.slot)[rows], numbers)
    order = (own > 0).nonzero()[0]
    if (labels[1:] < labels[:-1]).any():
        order = order[labels[order].argsort(kind="stable")]
    rows, own, safe = rows[order], own[order], safe[order]
    steps = Steps(
        comparison=labels[order],
        tick=events.tick[rows],
        time=events.time[rows],
        moment=np.where(events.is_dated, events.moment, events.arrival)[rows],
        phase=phases.reached[rows],
        is_control=((events.kind == Kind.ADVERSE) & ~is_treatment)[rows],
        is_treatment=is_treatment[rows],
        share=own / (1 + own),
        safe_share=safe / (1 + safe),
        recent_share=np.zeros(len(rows)),
        observed_share=np.zeros(len(rows)),
        exposures=np.zeros(len(rows)),
        is_held=np.zeros(len(rows), bool),
        is_saturated=is_saturated[rows],
    )
    return steps, phases.own[rows]


def _guard_split(
    batch: Batch, run: Run, place: slice, phases: Phases, repeats: Repeats, steps: Steps, own_phases: Ints
) -> None:
    """Takes in the run's exposures, and writes what they show into its steps."""
    events, settings = batch.events, run.settings
    rows = place.start + (phases.is_usable[place] & (events.kind[place] == Kind.EXPOSURE)).nonzero()[0]
    firsts = rows[~repeats.is_repeat[rows]]
    history = split.advance(run.progress.split, settings, events.tick[firsts], phases.own[firsts], events.arm[firsts])
    if settings.control is None:
        return
    sightings = _sightings(batch, run, rows[repeats.entry[rows] != ABSENT], phases, repeats)

    start, end = steps.comparison.searchsorted(labels_of(np.array([run.slot, run.slot + 1]), 0))
    arms = (steps.comparison[start:end] % (1 << COMPARISON_BITS)) // (len(settings.metrics) or 1) + 1
    ticks, reached = steps.tick[start:end], steps.phase[start:end]
    recent: Floats = sightings.higher_shares(own_phases[start:end], arms, ticks, steps.share[start:end])
    steps.recent_share[start:end] = recent
    for phase in np.bincount(reached).nonzero()[0].tolist():
        (own,) = (reached == phase).nonzero()
        steps.observed_share[start + own], steps.exposures[start + own] = history.observed(phase, arms[own], ticks[own])


def _sightings(batch: Batch, run: Run, rows: Ints, phases: Phases, repeats: Repeats) -> recent_split.Sightings:
    entries, units = np.unique(repeats.entry[rows], return_inverse=True)
    kept = repeats.kept[entries].tolist()
    columns = batch.events.tick[rows], phases.own[rows], batch.events.arm[rows], units
    exposures = recent_split.Exposures(*(column.tolist() for column in columns))
    sightings = recent_split.advance(run.progress.recent_split, len(run.settings.arms), exposures, kept)
    repeats.kept[entries] = kept
    return sightings
