"""One comparison from its first event to its last, at α = 0.05: each rule, the silence guard, phases and periods."""

import math
from typing import NamedTuple

from monitor import rules
from tests.reference.onset import Onset, gain, log_mean
from tests.reference.silence import Silence


class Tick(NamedTuple):
    time: float
    events: list[tuple[int, float]]
    """Each one's arm, where 1 is the treatment, and its share."""
    phase: int = 0
    period: int = 1


class Reading(NamedTuple):
    time: float
    control: int
    treatment: int
    log_e: float
    stops: bool


class Poisson:
    def __init__(self):
        self.earlier_phases = 0.0
        self.control = self.treatment = self.events = self.shares = 0.0

    def close_phase(self):
        log_e = self.log_e
        self.__init__()
        self.earlier_phases = log_e

    def bet(self, control, treatment, share):
        self.control += control
        self.treatment += treatment
        self.events += max(control + treatment, 0)
        self.shares += max(control + treatment, 0) * share

    @property
    def log_e(self):
        ratio = self.shares / (self.events - self.shares) if self.events else 1
        return self.earlier_phases + float(rules.Poisson().log_e_of_counts(self.control, max(self.treatment, 0), ratio))


class Conditional:
    def __init__(self):
        self.total = gain(0, 0, 0.5)

    def bet(self, control, treatment, share):
        self.total += gain(treatment, control, share)

    @property
    def log_e(self):
        return log_mean(self.total)


RULES = {"poisson": Poisson, "conditional": Conditional, "onset": Onset}


def readings(ticks, rule, lateness, renews=False):
    """A reading after each tick. It `stops` if the evidence is enough, both as it is and without doubted events."""
    silence = Silence(lateness=round(lateness * 1e6), eager=rule == "onset")
    counts = [0, 0]
    phase = period = 0
    for tick in ticks:
        if tick.period != period:
            plain, worst = RULES[rule](), RULES[rule]()
        for test in plain, worst:
            if rule == "poisson" and tick.phase != phase:
                test.close_phase()
            if rule == "onset":
                test.release(len(tick.events))
        phase, period = tick.phase, tick.period

        for arm, share in tick.events:
            counts[arm] += 1
            doubted_before = silence.doubted
            silence.ratio = share / (1 - share)
            silence.add(round(tick.time * 1e6), control=not arm)
            plain.bet(1 - arm, arm, share)
            worst.bet(1 - arm, arm - (silence.doubted - doubted_before), share)
        penalty = math.log(period * (period + 1)) if renews else 0
        log_e = plain.log_e - penalty
        yield Reading(tick.time, *counts, log_e, log_e >= math.log(20) and worst.log_e - penalty >= math.log(20))
