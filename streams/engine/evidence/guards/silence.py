"""A dead feed in one arm looks like more events in the other.

The arm that may have died is the quiet one, and the other is the loud one. Loud events that no quiet event has
followed are unanswered. Their own times show how many quiet events have been missed, at the quiet arm's median
pace. They are all doubted after 8, or after 4 if they are very many. An eager guard doubts some from the first, and
all after 4. Once 15 are missed and a lateness has passed it is a silence, and they stay in doubt until quiet events
turn up that are dated in it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view

from streams.engine.groups import Groups
from streams.model.arrays import Flags, Floats, Ints
from streams.model.time import LONG_AGO

PACE_GAPS = 50
_FEWEST_GAPS = 3
_MISSED_FOR_WHOLE_DOUBT = 4
_MISSED_FOR_DOUBT = 8
_MISSED_FOR_SILENCE = 15
_UNANSWERED_FOR_SILENCE = 10
_UNANSWERED_FOR_DOUBT = 18
_MOST_SILENCES = 32  # the doubt of an older one stays, but can no longer be cleared
_NO_PACE = np.full((PACE_GAPS, 2), np.inf, np.float32).tobytes()


class Silence(Struct, array_like=True, gc=False):
    start: int
    end: int
    doubted: float


class SilenceState(Struct, array_like=True, gc=False):
    pace: bytes = b""
    """The quiet arm's latest gaps, each with the number of events before it: a coarse clock must not look slow."""
    last_quiet: int = LONG_AGO
    tied: int = 0
    """Quiet events since the last gap."""
    unanswered: int = 0
    first_loud: int = LONG_AGO
    last_loud: int = LONG_AGO
    is_silent: bool = False
    silences: list[Silence] = []
    lasting_doubt: float = 0.0
    """That of all silences that have ended."""
    doubt: float = 0.0
    mean_weight: float = 0.5
    """Of the unanswered events."""


class Feeds(NamedTuple):
    """The events of some comparisons, one group for each."""

    groups: Groups
    moment: Ints
    is_quiet: Flags
    odds: Floats
    """The loud events that are expected for each quiet one."""
    lateness_us: Ints
    """For each group. No shorter time is a silence."""
    is_eager: bool


class _Spells(NamedTuple):
    """After each event, the loud events that are unanswered."""

    size: Ints
    first: Ints
    is_silent: Flags
    doubt: Floats


def advance(states: Sequence[SilenceState], feeds: Feeds) -> Floats:
    """Move `states` past the events. Gives how much the doubt grew or shrank at each, in loud events like it."""
    groups = feeds.groups
    spells = _spells(states, feeds)
    lasting = groups.cumsum(_lasting_changes(states, feeds, spells), [state.lasting_doubt for state in states])
    doubt = lasting + spells.doubt
    changes = _weighed(states, feeds, spells, doubt - groups.previous(doubt, [state.doubt for state in states]))

    columns = spells.size, spells.first, feeds.moment, spells.is_silent, lasting, doubt
    for state, *lasts in zip(states, *(column[groups.lasts].tolist() for column in columns), strict=True):
        state.unanswered, state.first_loud, state.last_loud, state.is_silent, state.lasting_doubt, state.doubt = lasts
    return changes


def _weighed(states: Sequence[SilenceState], feeds: Feeds, spells: _Spells, changes: Floats) -> Floats:
    """A loud event weighs with a bet as much as it was unlikely, and under exposures that differs from one to the next.

    Doubt is taken at one event and given back at another. Unweighed, the differences would add up to false evidence.
    """
    groups, weight = feeds.groups, 1 / (1 + feeds.odds)
    total = groups.cumsum(weight * ~feeds.is_quiet, [state.unanswered * state.mean_weight for state in states])
    mean = (total - groups.latest(total, feeds.is_quiet, 0.0)) / np.maximum(spells.size, 1)
    is_in_spell = groups.previous(spells.size, [state.unanswered for state in states]) > 0
    before = np.where(is_in_spell, groups.previous(mean, [state.mean_weight for state in states]), weight)
    for state, last in zip(states, mean[groups.lasts].tolist(), strict=True):
        state.mean_weight = last
    return np.asarray((changes * before + spells.doubt * (mean - before)) / weight)


def _spells(states: Sequence[SilenceState], feeds: Feeds) -> _Spells:
    groups, is_loud = feeds.groups, ~feeds.is_quiet
    loud_so_far = groups.cumsum(is_loud, [state.unanswered for state in states])
    size = loud_so_far - groups.latest(loud_so_far, feeds.is_quiet, 0)
    first = groups.latest(feeds.moment, size == 1, [state.first_loud for state in states])
    span_us = np.maximum(feeds.moment - first, 0) * is_loud

    judged = (is_loud if feeds.is_eager else span_us > 0).nonzero()[0]
    usual_gap_us, usual_size = _advance_pace(states, feeds, judged).T
    missed = span_us[judged] * math.log(2) * usual_size / usual_gap_us  # a median gap is ln 2 of the mean
    odds, unanswered = feeds.odds[judged], size[judged]
    is_plain = (missed >= _MISSED_FOR_SILENCE) & (unanswered >= _UNANSWERED_FOR_SILENCE * odds)
    # The pace is rough, and traffic may have surged since, so the doubt grows until it covers all.
    overdue = missed / _MISSED_FOR_WHOLE_DOUBT
    explained = np.maximum(odds * (usual_size + missed), unanswered * overdue**2)
    is_long = (overdue >= 1) & (unanswered >= _UNANSWERED_FOR_DOUBT * odds)
    is_doubted = feeds.is_eager | is_long | (missed >= _MISSED_FOR_DOUBT)

    spells = _Spells(size, first, np.zeros(len(size), bool), np.zeros(len(size)))
    spells.doubt[judged] = np.minimum(unanswered, explained) * is_doubted
    # Under exposures the odds differ from step to step, and one low value must not give the doubt back.
    by_spell = Groups(feeds.is_quiet.cumsum() + groups.numbers)
    carried = groups.spread([state.doubt - state.lasting_doubt for state in states]) * is_loud
    spells.doubt[:] = by_spell.cummax(spells.doubt, carried[by_spell.starts])
    spells.is_silent[judged] = is_plain & (span_us[judged] >= feeds.lateness_us[groups.numbers[judged]])
    return spells


def _advance_pace(states: Sequence[SilenceState], feeds: Feeds, judged: Ints) -> Floats:
    """Gives the median gap and size at each judged event. With too few gaps yet, they say that nothing is missed."""
    groups = feeds.groups
    last_quiet = groups.latest(feeds.moment, feeds.is_quiet, [state.last_quiet for state in states])
    previous = groups.previous(last_quiet, [state.last_quiet for state in states])
    ends_gap = feeds.is_quiet & (feeds.moment > previous) & (previous != LONG_AGO)
    quiet_so_far = groups.cumsum(feeds.is_quiet, [state.tied for state in states])
    before_gap = groups.latest(quiet_so_far - 1, ends_gap, 0)

    # Each group's stored gaps and then its new ones, end to end. An event's window ends at the latest gap.
    windows = ends_gap.cumsum() + groups.numbers * PACE_GAPS
    stored = (windows - ends_gap)[groups.starts, None] + np.arange(PACE_GAPS)
    pace = np.empty((windows[-1] + PACE_GAPS, 2), np.float32)
    pace[stored.ravel()] = np.frombuffer(b"".join([each.pace or _NO_PACE for each in states]), "<f4").reshape(-1, 2)
    new = ends_gap.nonzero()[0]
    pace[windows[new] + PACE_GAPS - 1, 0] = feeds.moment[new] - previous[new]
    pace[windows[new] + PACE_GAPS - 1, 1] = before_gap[new] - groups.previous(before_gap, 0)[new]

    columns = windows, last_quiet, quiet_so_far - before_gap
    for state, window, moment, tied in zip(states, *(each[groups.lasts].tolist() for each in columns), strict=True):
        state.pace, state.last_quiet, state.tied = pace[window : window + PACE_GAPS].tobytes(), moment, tied
    return _medians(pace, windows[judged])


def _medians(pace: Floats, windows: Ints) -> Floats:
    if not len(windows):
        return np.empty((0, 2))
    distinct = Groups(windows)
    is_known = np.append(0, np.isfinite(pace[:, 0]).cumsum())
    known = is_known[distinct.labels + PACE_GAPS] - is_known[distinct.labels]
    medians = np.ones((len(known), 2))
    is_tied = np.append(0, ((pace[:, 1] > 1) & (pace[:, 1] < np.inf)).cumsum())
    mostly_tied = 2 * (is_tied[distinct.labels + PACE_GAPS] - is_tied[distinct.labels]) >= known
    for column, rows in enumerate([np.arange(len(known)), mostly_tied.nonzero()[0]]):
        values = sliding_window_view(np.ascontiguousarray(pace[:, column]), PACE_GAPS)[distinct.labels[rows]]
        values.sort(axis=1)
        each = np.arange(len(rows))
        medians[rows, column] = (values[each, (known[rows] - 1) // 2] + values[each, known[rows] // 2]) / 2
    medians[known < _FEWEST_GAPS] = np.inf, 0
    return distinct.spread(medians)


def _lasting_changes(states: Sequence[SilenceState], feeds: Feeds, spells: _Spells) -> Floats:
    """A silence leaves its doubt when it ends. Each quiet event dated in it then clears what it would have answered."""
    groups, changes = feeds.groups, np.zeros(len(feeds.moment))
    ends = feeds.is_quiet & groups.previous(spells.is_silent, [state.is_silent for state in states])
    clearable_until = [max([LONG_AGO, *(each.end for each in state.silences)]) for state in states]
    if not ends.any() and max(clearable_until) == LONG_AGO:
        return changes
    size = groups.previous(spells.size, [state.unanswered for state in states])
    last_loud = groups.previous(feeds.moment, [state.last_loud for state in states])
    may_clear = feeds.is_quiet & (feeds.moment <= groups.cummax(np.where(ends, last_loud, LONG_AGO), clearable_until))
    for step in (ends | may_clear).nonzero()[0].tolist():
        silences, moment = states[groups.numbers[step]].silences, feeds.moment.item(step)
        if ends[step]:
            silences.append(Silence(spells.first.item(step), last_loud.item(step), float(size[step])))
            del silences[:-_MOST_SILENCES]
            changes[step] += size[step]
        for silence in silences:
            if silence.start <= moment <= silence.end:
                cleared = min(silence.doubted, feeds.odds.item(step))
                silence.doubted -= cleared
                changes[step] -= cleared
    return changes
