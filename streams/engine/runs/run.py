"""One statistical test of one experiment. The struct is its row."""

import numpy as np
from msgspec import Struct, field

from streams.engine.events import CONTROL, EXPOSURE
from streams.engine.evidence.comparison import Comparison
from streams.engine.evidence.counted import Counted
from streams.engine.evidence.guards.split import SplitCheck, SplitState, WrongSplit
from streams.engine.reports import ComparisonStatus, Reports, RunName, Status, Trace
from streams.engine.runs.filters import EventFilter
from streams.engine.storage.rows import Rows
from streams.model.arrays import Ints, Structs
from streams.model.settings import Settings

_MOST_UNKNOWN_ARMS = 10


class Run(Struct):
    experiment: str
    number: int
    settings: Settings
    declared_as: int | None
    """The run number in its definition, which is behind `number` if the definition's author missed a run."""
    screen: EventFilter
    comparisons: list[Comparison]
    last_arrival: int
    waiting: int = 0
    stops: dict[int, bool] = {}
    """For each stopped arm, whether its decision was in shadow."""
    hold: str | None = None
    unknown_arms: dict[str, int] = {}
    split: SplitState = field(default_factory=SplitState)

    @classmethod
    def begin(cls, name: RunName, slot: int, declared_as: int | None, now: int) -> "Run":
        comparisons = [Comparison(arm, metric) for arm, metric in name.settings.comparisons]
        return cls(*name, declared_as, EventFilter(slot), comparisons, now)

    @property
    def slot(self) -> int:
        return self.screen.slot

    @property
    def name(self) -> RunName:
        return RunName(self.experiment, self.number, self.settings)

    def note_unknown_arm(self, arm: str, count: int) -> None:
        if arm in self.unknown_arms or len(self.unknown_arms) < _MOST_UNKNOWN_ARMS:
            self.unknown_arms[arm] = self.unknown_arms.get(arm, 0) + count

    def count(self, events: Structs, ticks: Ints, rows: Rows, reports: Reports, estimates: str) -> None:
        """Count `events` in the order given, and evaluate after each tick."""
        self.waiting -= len(events)
        counted, exposures = self.screen.pass_through(events, ticks, self.settings, rows), None
        exposed = counted.metric == EXPOSURE
        if exposed.any():
            counted, exposures = counted.where(~exposed), counted.where(exposed)
        split = SplitCheck(self.split, exposures, self.settings)

        stops: list[tuple[int, float, Trace]] = []
        for comparison in self.comparisons:
            own = self._own(comparison, counted)
            if len(own.tick):
                guards = [WrongSplit(split, comparison.arm)] if self.split.exposures else []
                outcome = comparison.add(own, self.settings, guards, self.hold)
                if estimates != "none":
                    readings = outcome.readings if estimates == "all" else comparison.sample(outcome.readings)
                    reports.estimates += [self._trace(comparison, readings)] if len(readings) else []
                if outcome.stop is not None:
                    reading = outcome.readings[outcome.stop : outcome.stop + 1].copy()
                    stops.append((outcome.ticks[outcome.stop], -reading["log_e"][0], self._trace(comparison, reading)))
        for *_, trace in sorted(stops, key=lambda stop: stop[:2]):
            if trace.arm not in self.stops:
                self.stops[trace.arm] = self.settings.shadow
                reports.decisions.append(trace)

    def status(self, as_of: int | None, *, ended: bool = False) -> Status:
        comparisons = [
            ComparisonStatus(
                self._trace(comparison, comparison.reading(self.settings)),
                comparison.stopped,
                None if comparison.stopped else self.hold or comparison.held,
            )
            for comparison in self.comparisons
        ]
        reason = next((each.held for each in comparisons if each.held and each.trace.arm not in self.stops), None)
        over = as_of is not None and self.settings.until is not None and as_of >= self.settings.until
        if ended or (over and not self.stops):
            state, reason = "ended", None
        else:
            state = "stopped" if self.stops else "held" if reason else "watching"
        return Status(
            run=self.name,
            declared=self.declared_as is not None,
            state=state,
            reason=reason,
            as_of=as_of,
            ignored=self.screen.ignored.copy(),
            late=self.screen.late,
            without_unit=self.screen.without_unit,
            unknown_arms=self.unknown_arms.copy(),
            exposures=[sum(by_phase) for by_phase in zip(*self.split.exposures.values(), strict=True)],
            split_mismatch=bool(self.split.mismatched),
            stops=self.stops.copy(),
            comparisons=comparisons,
        )

    def _own(self, comparison: Comparison, counted: Counted) -> Counted:
        if len(self.comparisons) == 1:
            return counted
        own = counted.arm == comparison.arm
        if self.settings.control is not None:
            phases = range(len(self.settings.ramp) + 1)
            has_traffic = np.array([self.settings.weights_in(phase)[comparison.arm] > 0 for phase in phases])
            own |= (counted.arm == CONTROL) & has_traffic[counted.phase]
        return counted.where((own & (counted.metric == comparison.metric)).nonzero()[0])

    def _trace(self, comparison: Comparison, readings: Structs) -> Trace:
        return Trace(self.name, comparison.arm, comparison.metric, readings)
