"""A treatment that gets more traffic than was declared looks like harm.

First exposures are tested against the weights, in each phase. After a mismatch, a stop must also hold at the upper
confidence bound of the observed traffic ratio.
"""

import math

import numpy as np
from msgspec import Struct

import monitor
from streams.engine.events import CONTROL
from streams.engine.evidence import Counted, Stretch
from streams.engine.settings import Settings
from streams.engine.units import LONG_AGO, Ints, ends_of_runs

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
        self._state = state
        self._mismatch_from = dict.fromkeys(state.mismatched, LONG_AGO)
        self._paths: dict[int, tuple[Ints, Ints]] = {}
        if exposures is not None:
            for phase in exposures.phases():
                self._add(phase, exposures.where(exposures.phase == phase), np.array(settings.weights_in(phase)))

    def _add(self, phase: int, exposures: Counted, weights: Ints) -> None:
        ends = ends_of_runs(exposures.tick)
        before = self._state.exposures.get(phase, [0] * len(weights))
        added = (exposures.arm[:, None] == np.arange(len(weights))).cumsum(axis=0)[ends]
        ticks, counts = np.append(LONG_AGO, exposures.tick[ends]), np.vstack([before, before + added])
        self._paths[phase] = ticks, counts
        self._state.exposures[phase] = counts[-1].tolist()
        if phase not in self._mismatch_from:
            log_e = np.asarray(monitor.split_log_e(counts[:, weights > 0], weights[weights > 0]))
            if len(crossings := (log_e >= -math.log(_ALPHA)).nonzero()[0]):
                self._mismatch_from[phase] = int(ticks[crossings[0]])
                self._state.mismatched.append(phase)

    def worst_ratio(self, arm: int, stretch: Stretch, ticks: Ints) -> Stretch:
        if stretch.phase not in self._mismatch_from:
            return stretch
        if stretch.phase in self._paths:
            known_at, counts = self._paths[stretch.phase]
            counts = counts[known_at.searchsorted(ticks, "right") - 1]
        else:
            counts = np.array([self._state.exposures[stretch.phase]])
        greatest = monitor.compare(counts[:, CONTROL], counts[:, arm], _ALPHA).rate_ratio.high
        ratio = np.clip(greatest, stretch.ratio, _GREATEST_RATIO)
        return stretch._replace(ratio=np.where(ticks >= self._mismatch_from[stretch.phase], ratio, stretch.ratio))


class WrongSplit:
    """The check, as the guard of one arm."""

    reason = "exposures do not match the declared split, and the evidence does not hold at the split that they show"

    def __init__(self, check: SplitCheck, arm: int) -> None:
        self._check, self._arm = check, arm

    def worst_case(self, stretch: Stretch, ticks: Ints) -> Stretch:
        return self._check.worst_ratio(self._arm, stretch, ticks)
