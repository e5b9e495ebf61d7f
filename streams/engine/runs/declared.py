"""Runs whose events name their arm, and whose split is declared: from events to the steps of their comparisons."""

from typing import NamedTuple

import numpy as np

from streams.engine.events import CONTROL, NONE, Kind
from streams.engine.evidence.guards.split import GREATEST_RATIO
from streams.engine.evidence.steps import Steps
from streams.engine.runs import filters
from streams.engine.runs.batch import Batch, Events
from streams.engine.runs.deciding import labels_of
from streams.engine.runs.filters import Phases
from streams.engine.runs.repeats import find_repeats
from streams.engine.runs.split_checks import SplitChecks
from streams.engine.storage.hash_index import HashIndex
from streams.model.arrays import Flags, Floats, Ints, spans


class _Pairs(NamedTuple):
    """Events, each with one of the treatment arms that it bears on."""

    rows: Ints
    arms: Ints


def attribute(batch: Batch, units: HashIndex) -> Steps:
    """Tallies what does not count. Each run must be within one period."""
    events = batch.events
    is_read = filters.is_read(batch)
    repeats = find_repeats(batch, units)
    batch.ignore("repeat", repeats.is_repeat & is_read)
    phases = filters.place_in_phases(batch, ~repeats.is_repeat & is_read)
    is_fresh = phases.is_usable & ~repeats.is_repeat
    filters.note_late(batch, is_fresh & is_read)

    is_counted = is_fresh & (events.kind == Kind.ADVERSE)
    for run, count in batch.count_by_run(is_counted & (events.unit == 0)):
        if run.settings.count == "units":
            run.progress.without_unit += count

    is_treatment = is_counted & (events.arm >= batch.spread(lambda run: run.settings.control is not None))
    pairs = _pair(batch, is_counted | is_fresh & _may_be_controls(batch), is_treatment)
    rows, steps = _steps(batch, pairs, phases, is_treatment, repeats.is_saturated)
    SplitChecks(batch, phases, repeats, units, steps, rows).run()
    units.update(repeats.lookup, repeats.kept)
    return steps


def _may_be_controls(batch: Batch) -> Flags:
    """The unread events that the worst case gives to control."""
    events = batch.events
    is_unread: Flags = events.kind == Kind.UNREAD
    if is_unread.any():
        is_unread &= (events.metric != NONE) & ((events.arm == CONTROL) | (events.arm == NONE))
        is_unread &= batch.spread(lambda run: run.has_unread_guard) > 0
    return is_unread


def _pair(batch: Batch, is_step: Flags, is_treatment: Flags) -> _Pairs:
    """A treatment's event bears on its own arm, and any other on every treatment."""
    (rows,) = is_step.nonzero()
    arms = np.where(is_treatment, batch.events.arm, 1)[rows]
    if all(len(run.settings.arms) <= 2 for run in batch.present):
        return _Pairs(rows, arms)
    copies = np.where(is_treatment, 1, batch.spread(lambda run: len(run.settings.arms) - 1))[rows]
    return _Pairs(rows.repeat(copies), spans(arms, copies))


def _steps(batch: Batch, pairs: _Pairs, phases: Phases, is_treatment: Flags, is_saturated: Flags) -> tuple[Ints, Steps]:
    """The event of each step, and the steps, by comparison. An arm with no traffic is compared with nothing."""
    events = batch.events
    labels = _labels(batch, pairs)
    shares = safe_shares = _shares(batch, pairs, phases.own)
    if events.written_phase.any():
        written = np.clip(events.written_phase, phases.own, batch.spread(lambda run: len(run.settings.ramp)))
        safe_shares = np.maximum(shares, _shares(batch, pairs, written))

    order: Ints | slice = slice(None)
    if not shares.all() or (labels[1:] < labels[:-1]).any():
        (order,) = shares.nonzero()
        order = order[labels[order].argsort(kind="stable")]
    rows = pairs.rows[order]
    return rows, Steps(
        comparison=labels[order],
        tick=events.tick[rows],
        time=events.time[rows],
        moment=_latest_possible_moments(events)[rows],
        phase=phases.reached[rows],
        is_control=((events.kind == Kind.ADVERSE) & ~is_treatment)[rows],
        is_treatment=is_treatment[rows],
        share=shares[order],
        safe_share=safe_shares[order],
        recent_share=np.zeros(len(rows)),
        observed_share=np.zeros(len(rows)),
        exposures=np.zeros(len(rows)),
        is_held=np.zeros(len(rows), bool),
        is_saturated=is_saturated[rows],
    )


def _labels(batch: Batch, pairs: _Pairs) -> Ints:
    runs = batch.events.run[pairs.rows]
    first_arms = np.array([run.comparisons[0].arm for run in batch.runs])
    metric_counts = np.array([len(run.settings.metrics) or 1 for run in batch.runs])
    numbers = (pairs.arms - first_arms[runs]) * metric_counts[runs] + batch.events.metric[pairs.rows]
    return labels_of(np.array([run.slot for run in batch.runs])[runs], numbers)


def _shares(batch: Batch, pairs: _Pairs, phases: Ints) -> Floats:
    """As declared for each event's phase. Against a baseline they are not used."""
    tables = [run.settings.ratios for run in batch.runs]
    ratios = np.array([ratio for table in tables for ratio in table]).clip(max=GREATEST_RATIO)
    places = np.cumsum([0, *map(len, tables)])[batch.events.run[pairs.rows]] + pairs.arms
    if phases.any():
        places += (phases * batch.spread(lambda run: len(run.settings.arms)))[pairs.rows]
    return np.asarray((ratios / (1 + ratios))[places])


def _latest_possible_moments(events: Events) -> Ints:
    is_dated = events.is_dated
    return events.moment if is_dated.all() else np.where(is_dated, events.moment, events.arrival)
