"""Simulated tests, for the plans that cannot be worked out exactly."""

from collections.abc import Sequence

import numpy as np

from monitor import rules
from monitor._arguments import Flags

_TRIALS = 1000
_STEPS_AT_ONCE = 32
# A step's events, as a part of their distance from the start of the harm. Coarser steps would overstate the delay.
_HEALTHY_STEP = 0.1
_HARMED_STEP = 0.01


class Trials:
    """Many tests of one rule, which go through the same numbers of events. Those that stop are dropped."""

    def __init__(self, rule: rules.Rule, tolerated_share: float, threshold: float) -> None:
        self._rule = rule
        self._tolerated_share = tolerated_share
        self._threshold = threshold
        self._rng = np.random.default_rng(0)
        self._states = np.tile(rule.start(), (_TRIALS, 1))

    def pass_healthy_time(self, events: int, share: float) -> None:
        if events:
            # Steps shrink towards the end, since the onset rule's latest bets are the ones that will catch the harm.
            self._advance(np.diff(_growing(events, _HEALTHY_STEP))[::-1].tolist(), share)

    def events_to_stop(self, share: float, quantiles: Sequence[float], most_events: int) -> list[int | None]:
        trials = len(self._states)
        totals = _growing(most_events, _HARMED_STEP)
        stopped: list[int] = []  # how many have, after each step
        for first in range(0, len(totals) - 1, _STEPS_AT_ONCE):
            earlier = trials - len(self._states)
            if earlier >= max(quantiles) * trials and stopped:
                break
            has_stopped = self._advance(np.diff(totals[first : first + _STEPS_AT_ONCE + 1]).tolist(), share)
            stopped += (earlier + has_stopped.sum(axis=0)).tolist()
        steps = np.searchsorted(stopped, np.multiply(quantiles, trials)).tolist()
        return [totals[step + 1] if step < len(stopped) else None for step in steps]

    def _advance(self, sizes: list[int], share: float) -> Flags:
        """Says, for each test and step, whether it has stopped by then."""
        tests = len(self._states)
        events = np.tile(sizes, tests)
        treatment = self._rng.binomial(events, share).astype(np.float64)
        ticks = rules.Ticks(
            starts=np.arange(tests) * len(sizes),
            control=events - treatment,
            treatment=treatment,
            share=np.full(len(events), self._tolerated_share),
            released=events.astype(np.float64),
        )
        states, log_e = self._rule.advance(self._states, ticks, at=np.ones(len(events), bool))
        has_stopped = np.logical_or.accumulate(log_e.reshape(tests, len(sizes)) >= self._threshold, axis=1)
        self._states = states[~has_stopped[:, -1]]
        return has_stopped


def _growing(last: int, growth: float) -> list[int]:
    """From 0 to `last`, by ones at first and then geometrically."""
    totals = [0]
    while totals[-1] < last:
        totals.append(min(totals[-1] + max(int(totals[-1] * growth), 1), last))
    return totals
