"""One treatment arm and one metric, against control or against a baseline: counts in, evidence out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

import monitor
from monitor import rules
from streams.engine.events import CONTROL
from streams.engine.evidence.counted import Counted, Guard, Stretch
from streams.engine.evidence.guards.silence import SilenceState, SilentControl
from streams.engine.reports import READING
from streams.model.arrays import Flags, Floats, Ints, Structs, group_ends
from streams.model.settings import Settings


class Outcome(NamedTuple):
    ticks: Ints
    readings: Structs
    """One for each tick."""
    stop: int | None
    """The index of the first reading that calls for a stop."""


class Comparison(Struct, array_like=True):
    arm: int
    metric: int
    counts: dict[int, tuple[int, int]] = {}
    """Control's and the treatment's, by phase."""
    last: bytes | None = None
    """The last reading."""
    stopped: bool = False
    held: str | None = None
    next_sample: int = 1
    silence: SilenceState = field(default_factory=SilenceState)

    def reading(self, settings: Settings) -> Structs:
        if self.last is not None:
            return np.frombuffer(self.last, READING)
        blank = np.zeros(1, READING)
        blank["ratio"] = self._ratio(settings, 0) or 1
        return blank

    def add(self, events: Counted, settings: Settings, guards: Sequence[Guard], hold: str | None) -> Outcome:
        """Count this comparison's own `events`. While there is a `hold`, nothing stops."""
        ends = group_ends(events.tick)
        ticks, before = events.tick[ends], self.reading(settings)[0]
        stretches = self._count(events, ends, settings)
        readings = _readings(stretches, np.maximum(np.maximum.accumulate(events.phase)[ends], before["phase"]))
        readings["time"] = events.time[ends]
        if settings.baseline is None:
            tolerated = {phase: self._ratio(settings, phase) * (1 + settings.margin) for phase in self.counts}
            guards = [SilentControl(self.silence, events, tolerated), *guards]
            log_e = _log_e(stretches, settings)
        else:
            guards = []
            readings["expected"] = np.maximum(_expected(events.moment, settings)[ends], before["expected"])
            ceiling = readings["expected"] * (1 + settings.margin)
            log_e = np.asarray(monitor.baseline_log_e(readings["treatment"], ceiling, settings.phi))

        crossed = log_e >= -math.log(settings.alpha_each)
        held, self.held = (crossed, hold) if hold else _withheld(crossed, ticks, stretches, guards, settings)
        readings["log_e"] = log_e
        readings["peak"] = np.maximum(np.maximum.accumulate(np.where(held, 0, log_e)), before["peak"])
        self.last = readings[-1:].tobytes()
        stops = (crossed & ~held).nonzero()[0]
        self.stopped |= len(stops) > 0
        return Outcome(ticks, readings, int(stops[0]) if len(stops) else None)

    def sample(self, readings: Structs) -> Structs:
        """The readings at which the counts have grown by 2% since the last such one."""
        totals, chosen = readings["control"] + readings["treatment"], []
        due_after = -(-totals * 102 // 100)
        following, index = memoryview(totals.searchsorted(due_after)), int(totals.searchsorted(self.next_sample))
        while index < len(following):
            chosen.append(index)
            index = following[index]
        if chosen:
            self.next_sample = int(due_after[chosen[-1]])
        return readings.take(chosen)

    def _ratio(self, settings: Settings, phase: int) -> float:
        weights = settings.weights_in(phase)
        return weights[self.arm] / weights[CONTROL] if weights[CONTROL] else 0.0

    def _count(self, events: Counted, ends: Ints, settings: Settings) -> list[Stretch]:
        treated, touched = events.arm == self.arm, events.phases()
        stretches = []
        for phase in sorted({*self.counts, *touched}):
            control, treatment = self.counts.get(phase, (0, 0))
            stretch = Stretch(phase, float(control), float(treatment), self._ratio(settings, phase))
            if phase in touched:
                inside = events.phase == phase
                controls = (inside & ~treated).cumsum()[ends] + stretch.control
                treatments = (inside & treated).cumsum()[ends] + stretch.treatment
                self.counts[phase] = int(controls[-1]), int(treatments[-1])
                stretch = Stretch(phase, controls, treatments, stretch.ratio)
            stretches.append(stretch)
        return stretches


def _readings(stretches: list[Stretch], latest_phase: Ints) -> Structs:
    readings = np.zeros(len(latest_phase), READING)
    if len(stretches) == 1:
        readings["phase"], readings["control"], readings["treatment"], readings["ratio"] = stretches[0]
        readings["phase_control"], readings["phase_treatment"] = stretches[0][1:3]
        return readings
    readings["control"] = sum(stretch.control for stretch in stretches)
    readings["treatment"] = sum(stretch.treatment for stretch in stretches)
    readings["phase"] = latest_phase
    for stretch in stretches:
        if stretch.phase >= latest_phase[0]:
            current = latest_phase == stretch.phase
            for name, values in zip(("phase_control", "phase_treatment", "ratio"), stretch[1:], strict=True):
                np.copyto(readings[name], values, casting="unsafe", where=current)
    return readings


def _log_e(stretches: list[Stretch], settings: Settings) -> Floats:
    rule, tolerance = rules.named(settings.rule, settings.phi), 1 + settings.margin
    terms = [rule.terms(stretch.control, stretch.treatment, stretch.ratio * tolerance) for stretch in stretches]
    return rule.log_e(sum(terms[1:], terms[0]))


def _expected(moments: Ints, settings: Settings) -> Floats:
    """The baseline's count by the latest time so far: an event out of order must not shrink it."""
    assert settings.baseline is not None and settings.start is not None
    elapsed: Ints = np.maximum.accumulate(moments) - settings.start
    return elapsed / settings.baseline.period_us * settings.baseline.events


def _withheld(
    crossed: Flags, ticks: Ints, stretches: list[Stretch], guards: Sequence[Guard], settings: Settings
) -> tuple[Flags, str | None]:
    """Which crossings fail in the worst case of all guards together, and why the last reading does, if it does."""
    held, reason = np.zeros(len(crossed), bool), None
    at = crossed.nonzero()[0]
    if len(at):
        stretches = [stretch.at(at) for stretch in stretches]
        for guard in guards:
            stretches = [guard.worst_case(stretch, ticks[at]) for stretch in stretches]
            held[at] |= _log_e(stretches, settings) < -math.log(settings.alpha_each)
            reason = reason or (guard.reason if held[-1] else None)
    return held, reason
