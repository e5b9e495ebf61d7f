"""A dead control feed looks like harm.

When control is silent for 15 of its usual gaps, the treatment events in that silence are in doubt. Each control
event that later turns up dated in the silence clears as many of them as it would have answered.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from streams.engine.events import CONTROL
from streams.engine.evidence.counted import Counted, Stretch
from streams.model.arrays import Floats, Ints
from streams.model.time import LONG_AGO

_GAPS = 15
_FEWEST_TIMES = 10
_MOST_TIMES = 50
_MOST_SILENCES = 32  # the doubt of an older one stays, but can no longer be cleared


class Silence(Struct, array_like=True):
    start: int
    end: int
    phase: int
    doubted: float


class SilenceState(Struct, array_like=True):
    control_times: list[int] = []
    """The latest times at which control moved on. They are distinct, so that a coarse clock does not look fast."""
    unanswered: dict[int, int] = {}
    """Treatment events since then, by phase."""
    latest: int = LONG_AGO
    """The time of the last treatment event."""
    silences: list[Silence] = []
    doubted: dict[int, float] = {}
    """In all ended silences, by phase."""


class SilentControl:
    """Making one moves `state` past `events`. `tolerated` is the treatment events for each of control's, by phase."""

    reason = "control went silent, and the evidence does not hold without the treatment events of that time"

    def __init__(self, state: SilenceState, events: Counted, tolerated: Mapping[int, float]) -> None:
        self._state, self._events = state, events
        self._control = events.arm == CONTROL
        self._before = state.doubted.copy()
        self._changes: dict[int, Floats] = defaultdict(lambda: np.zeros(len(events.tick)))
        self._open: dict[int, Floats] = defaultdict(lambda: np.zeros(len(events.tick)))

        # A spell is the time from one control time to the next. Spell k follows `times[k]`; spell 0 follows nothing.
        earlier = [LONG_AGO, *state.control_times]
        newest = np.maximum.accumulate(np.append(earlier[-1], np.where(self._control, events.moment, LONG_AGO)))
        moves_on = newest[1:] > newest[:-1]
        times = np.append(earlier, events.moment[moves_on])
        spells = moves_on.cumsum() + (len(earlier) - 1)
        silent_from = _silent_from(times)

        overdue = ~self._control & (events.moment >= silent_from[spells])
        suspects = set(spells[overdue].tolist())
        if state.unanswered and state.latest >= silent_from[len(earlier) - 1]:
            suspects.add(len(earlier) - 1)
        begun = [(0, silence) for silence in state.silences]
        for spell in sorted(suspects):
            first, end = spells.searchsorted([spell, spell + 1]).tolist()
            carried = state.unanswered if spell == len(earlier) - 1 else {}
            begun += self._follow(slice(first, end), carried, int(times[spell]), silent_from[spell])
        if begun:
            self._clear(begun, tolerated)
        self._remember(times, int(spells.searchsorted(spells[-1])), answered=len(times) > len(earlier))

    def worst_case(self, stretch: Stretch, ticks: Ints) -> Stretch:
        index = self._events.tick.searchsorted(ticks, "right") - 1
        doubted = self._changes[stretch.phase].cumsum() + self._open[stretch.phase] + self._before.get(stretch.phase, 0)
        return stretch._replace(treatment=np.maximum(stretch.treatment - doubted[index], 0))

    def _follow(self, spell: slice, carried: dict[int, int], start: int, silent_from: int) -> list[tuple[int, Silence]]:
        """Put one spell's events in doubt while it is silent. If it ends silent, give what it leaves, and where."""
        treated, phases = ~self._control[spell], self._events.phase[spell]
        # Each array has a first entry for the instant before the spell's events.
        moments = np.append(self._state.latest if carried else LONG_AGO, self._events.moment[spell])
        latest = moments[np.maximum.accumulate(np.append(0, np.where(treated, np.arange(1, len(moments)), 0)))]
        silent = latest >= silent_from
        left = []
        for phase in sorted({*carried, *phases[treated].tolist()}):
            unanswered = np.append(carried.get(phase, 0), treated & (phases == phase)).cumsum()
            self._open[phase][spell] = (unanswered * silent)[1:]
            if silent[-1] and spell.stop < len(self._control):
                left.append((spell.stop, Silence(start, int(latest[-1]), phase, float(unanswered[-1]))))
                self._changes[phase][spell.stop] += unanswered[-1]
        return left

    def _clear(self, begun: list[tuple[int, Silence]], tolerated: Mapping[int, float]) -> None:
        events = self._events
        controls = self._control.nonzero()[0]
        controls = controls[events.moment[controls].argsort(kind="stable")]
        moments = events.moment[controls]
        for number, (since, silence) in enumerate(begun):
            if not silence.doubted or not len(moments) or silence.end < moments[0]:
                continue
            until = begun[number + _MOST_SILENCES][0] if number + _MOST_SILENCES < len(begun) else len(events.tick)
            inside = np.sort(controls[slice(*moments.searchsorted([silence.start, silence.end], "right"))])
            inside = inside[(inside >= since) & (inside < until) & (events.phase[inside] == silence.phase)]
            remaining = np.maximum(silence.doubted - tolerated[silence.phase] * np.arange(len(inside) + 1), 0)
            self._changes[silence.phase][inside] += np.diff(remaining)
            silence.doubted = float(remaining[-1])
        self._state.silences = [silence for _, silence in begun[-_MOST_SILENCES:]]
        for phase, changes in self._changes.items():
            self._state.doubted[phase] = self._before.get(phase, 0) + float(changes.sum())

    def _remember(self, times: Ints, last_spell_from: int, answered: bool) -> None:
        state = self._state
        state.control_times = times[1:][-_MOST_TIMES:].tolist()
        if answered:
            state.unanswered = {}
        treated = last_spell_from + (~self._control[last_spell_from:]).nonzero()[0]
        if len(treated):
            state.latest = int(self._events.moment[treated[-1]])
            for phase, count in enumerate(np.bincount(self._events.phase[treated]).tolist()):
                if count:
                    state.unanswered[phase] = state.unanswered.get(phase, 0) + count


def _silent_from(times: Ints) -> Ints:
    """For each spell, the time from which control counts as silent."""
    spell = np.arange(len(times))
    gaps = np.minimum(spell, _MOST_TIMES) - 1
    span = times - times[np.maximum(spell - gaps, 1).clip(max=len(times) - 1)]
    patience = -(-_GAPS * span // np.maximum(gaps, 1))
    return np.where(spell >= _FEWEST_TIMES, times + patience, -LONG_AGO)
