"""Hands the exposures of runs with a declared split to the two guards that check it, and their findings to steps."""

import numpy as np

from streams.engine.events import Kind
from streams.engine.evidence.guards import recent_split, split
from streams.engine.evidence.steps import Steps
from streams.engine.runs.batch import Batch
from streams.engine.runs.deciding import labels_of
from streams.engine.runs.filters import Phases
from streams.engine.runs.repeats import Repeats
from streams.engine.runs.run import Run
from streams.engine.storage.hash_index import ABSENT
from streams.model.arrays import Ints


def check_splits(batch: Batch, phases: Phases, repeats: Repeats, steps: Steps, step_phases: Ints) -> None:
    """Writes into `steps` the shares that exposures show. `step_phases` are those of the steps' own times."""
    events = batch.events
    is_exposure = phases.is_usable & (events.kind == Kind.EXPOSURE)
    for (run, place), exposures in zip(batch.places(), batch.segments.sum(is_exposure).tolist(), strict=True):
        if not exposures and not run.progress.split.exposures:
            continue
        rows = place.start + is_exposure[place].nonzero()[0]
        firsts = rows[~repeats.is_repeat[rows]]
        history = split.advance(
            run.progress.split, run.settings, events.tick[firsts], phases.own[firsts], events.arm[firsts]
        )
        if run.settings.control is not None:
            sightings = _sightings(batch, run, rows[repeats.entry[rows] != ABSENT], phases, repeats)
            _fill_in(run, history, sightings, steps, step_phases)


def _sightings(batch: Batch, run: Run, rows: Ints, phases: Phases, repeats: Repeats) -> recent_split.Sightings:
    entries, units = np.unique(repeats.entry[rows], return_inverse=True)
    kept = repeats.kept[entries].tolist()
    columns = batch.events.tick[rows], phases.own[rows], batch.events.arm[rows], units
    exposures = recent_split.Exposures(*(column.tolist() for column in columns))
    sightings = recent_split.advance(run.progress.recent_split, len(run.settings.arms), exposures, kept)
    repeats.kept[entries] = kept
    return sightings


def _fill_in(
    run: Run, history: split.SplitHistory, sightings: recent_split.Sightings, steps: Steps, step_phases: Ints
) -> None:
    first_label, next_runs_label = labels_of(np.array([run.slot, run.slot + 1]), 0)
    own = np.arange(*steps.comparison.searchsorted([first_label, next_runs_label]))
    arms = np.array([each.arm for each in run.comparisons])[steps.comparison[own] - first_label]
    steps.recent_share[own] = sightings.higher_shares(step_phases[own], arms, steps.tick[own], steps.share[own])
    for phase in np.bincount(steps.phase[own]).nonzero()[0].tolist():
        in_phase = steps.phase[own] == phase
        rows = own[in_phase]
        steps.observed_share[rows], steps.exposures[rows] = history.observed(phase, arms[in_phase], steps.tick[rows])
