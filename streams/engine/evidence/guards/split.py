"""A treatment that gets more traffic than was declared looks like harm.

First exposures are tested against the weights, in each phase. After a mismatch, a stop must also hold at the upper
confidence bound of the observed traffic ratio. A false stop could come before a mismatch is proved, so until then it
must also hold at the observed ratio itself, provided that exposures outnumber events and so measure the split better.
"""

import math

import numpy as np
from msgspec import Struct

import monitor
from streams.engine.events import CONTROL
from streams.engine.evidence.counted import Counted, Stretch
from streams.model.arrays import Ints, group_ends
from streams.model.settings import Settings
from streams.model.time import LONG_AGO

_ALPHA = 0.001
_GREATEST_RATIO = 1e9  # stands in for an unbounded one


class SplitState(Struct, array_like=True):
    exposures: dict[int, list[int]] = {}
    """By phase, and then by arm."""
    mismatched: list[int] = []
    """Phases. A mismatch is never withdrawn."""


class SplitCheck:
    """Making one moves `state` past `exposures`."""

    def __init__(self, state: SplitState, exposures: Counted | None, settings: Settings) -> None:
        self._state, self._settings = state, settings
        self._mismatch_from = dict.fromkeys(state.mismatched, LONG_AGO)
        self._paths: dict[int, tuple[Ints, Ints]] = {}
        if exposures is not None:
            for phase in exposures.phases():
                self._add(phase, exposures.where(exposures.phase == phase))

    def worst_ratio(self, arm: int, stretch: Stretch, ticks: Ints) -> Stretch:
        phase = stretch.phase
        if phase not in self._state.exposures:
            return stretch
        known_at, counts = self._paths.get(phase) or (np.array([LONG_AGO]), np.array([self._state.exposures[phase]]))
        distinct, at = np.unique(known_at.searchsorted(ticks, "right") - 1, return_inverse=True)
        counts = counts[distinct]
        observed = counts[:, arm] / np.maximum(counts[:, CONTROL], 1)
        plenty = (counts[:, arm] + counts[:, CONTROL])[at] >= stretch.control + stretch.treatment
        ratio = np.where(plenty, observed[at], 0)
        if phase in self._mismatch_from:
            bound = np.asarray(monitor.compare(counts[:, CONTROL], counts[:, arm], _ALPHA).rate_ratio.high)
            ratio = np.where(ticks >= self._mismatch_from[phase], bound[at], ratio)
        return stretch._replace(ratio=np.clip(ratio, stretch.ratio, _GREATEST_RATIO))

    def _add(self, phase: int, exposures: Counted) -> None:
        ends, arms = group_ends(exposures.tick), len(self._settings.arms)
        before = self._state.exposures.get(phase, [0] * arms)
        added = (exposures.arm[:, None] == np.arange(arms)).cumsum(axis=0)[ends]
        ticks, counts = np.append(LONG_AGO, exposures.tick[ends]), np.vstack([before, before + added])
        self._paths[phase] = ticks, counts
        self._state.exposures[phase] = counts[-1].tolist()
        if phase not in self._mismatch_from:
            weights = np.array(self._settings.weights_in(phase))
            log_e = np.asarray(monitor.split_log_e(counts[:, weights > 0], weights[weights > 0]))
            crossings = (log_e >= -math.log(_ALPHA)).nonzero()[0]
            if len(crossings):
                self._mismatch_from[phase] = int(ticks[crossings[0]])
                self._state.mismatched.append(phase)


class WrongSplit:
    """The check, as the guard of one arm."""

    reason = (
        "exposures show more traffic in the treatment than the declared split, and the evidence does not hold at that"
    )

    def __init__(self, check: SplitCheck, arm: int) -> None:
        self._check, self._arm = check, arm

    def worst_case(self, stretch: Stretch, ticks: Ints) -> Stretch:
        return self._check.worst_ratio(self._arm, stretch, ticks)
