"""One statistical test of one experiment, and all that it has learnt so far."""

import math
from dataclasses import dataclass, field
from typing import Self

import msgspec
from msgspec import Struct

from streams.engine.evidence.comparison import Comparison
from streams.engine.evidence.guards.recent_split import RecentState
from streams.engine.evidence.guards.split import SplitState
from streams.engine.reports import RunName
from streams.engine.runs.cohorts import EnrolmentState
from streams.engine.runs.feeds import Feed
from streams.engine.runs.saturation import Saturation
from streams.model.settings import Settings
from streams.model.time import LONG_AGO

_MOST_STRAY_NAMES = 10


class Declaration(Struct, array_like=True, gc=False):
    """What a run is. It seldom changes, so it has a row of its own."""

    slot: int
    experiment: str
    number: int
    settings: Settings
    declared_as: int | None
    """The run number in its definition, which is behind `number` if the definition's author missed a run."""
    counted_before_ramp: int | None = None
    """If its first ramp step was added on the way, the time that it had counted up to."""
    began_in_version_1: bool = False
    """Then an id alone makes a duplicate, since that is all that it has kept, and unread events only warn."""


class Period(Struct, array_like=True, gc=False):
    """Under `renew`, the current test. Otherwise there is only one."""

    owner: int
    """Of the units that have been counted in it."""
    origin: int | None = None
    index: int = 0
    """How many intervals after the origin it began."""
    number: int = 1
    """Periods in which nothing was counted made no test, so they take no number."""
    has_counted: bool = False


class Progress(Struct, array_like=True, gc=False):
    """All that changes as events come, but for the comparisons."""

    period: Period
    last_arrival: int
    waiting: int = 0
    ignored: dict[str, int] = {}
    rejected: dict[str, int] = {}
    late: int = 0
    without_unit: int = 0
    unknown_arms: dict[str, int] = {}
    other_metrics: dict[str, int] = {}
    latest_moment: int = LONG_AGO
    latest_phase: int = 0
    stops: dict[int, bool] = {}
    """For each stopped arm, whether its latest decision was in shadow."""
    loss: str | None = None
    """How some of its data went missing."""
    flaw: str | None = None
    """What is wrong with its latest definition."""
    is_overdue: bool = False
    events: Feed = msgspec.field(default_factory=Feed)
    exposures: Feed = msgspec.field(default_factory=Feed)
    saturation: Saturation = msgspec.field(default_factory=Saturation)
    split: SplitState = msgspec.field(default_factory=SplitState)
    recent_split: RecentState = msgspec.field(default_factory=RecentState)
    enrolment: EnrolmentState | None = None


@dataclass(slots=True, eq=False)
class Run:
    declaration: Declaration
    progress: Progress
    comparisons: list[Comparison]
    unsaved_comparisons: set[int] = field(default_factory=set)

    @classmethod
    def begin(cls, declaration: Declaration, period_owner: int, now: int) -> Self:
        settings = declaration.settings
        progress = Progress(Period(period_owner, None if settings.start is None else int(settings.start)), now)
        if settings.assignment == "exposures":
            progress.enrolment = EnrolmentState.of(len(settings.arms))
        return cls(declaration, progress, [Comparison(arm, metric) for arm, metric in settings.comparisons])

    @property
    def slot(self) -> int:
        return self.declaration.slot

    @property
    def settings(self) -> Settings:
        return self.declaration.settings

    @property
    def name(self) -> RunName:
        return RunName(self.declaration.experiment, self.declaration.number, self.settings)

    @property
    def is_declared(self) -> bool:
        return self.declaration.declared_as is not None

    @property
    def has_unread_guard(self) -> bool:
        return self.settings.control is not None and not self.declaration.began_in_version_1

    @property
    def penalty(self) -> float:
        """The k-th period has 1/k(k + 1) of α, and those sum to 1."""
        number = self.progress.period.number
        return 0.0 if self.settings.renew_us is None else math.log(number * (number + 1))

    @property
    def period_start(self) -> int | None:
        period = self.progress.period
        return None if period.origin is None else period.origin + period.index * (self.settings.renew_us or 0)

    def may_stop(self, arm: int) -> bool:
        """An arm gets one decision. If that was in shadow, it gets one more that acts, once the run leaves shadow."""
        stops = self.progress.stops
        return arm not in stops or (stops[arm] and not self.settings.shadow)

    def note_stop(self, arm: int) -> None:
        self.progress.stops[arm] = self.settings.shadow

    def ignore(self, reason: str, count: int = 1) -> None:
        if count:
            add(self.progress.ignored, reason, count)

    def note_unknown_arm(self, arm: str, count: int) -> None:
        _note_stray(self.progress.unknown_arms, arm, count)

    def note_other_metric(self, metric: str | None, count: int) -> None:
        self.ignore("other_metric", count)
        _note_stray(self.progress.other_metrics, metric or "", count)

    def begin_period(self, index: int, owner: int) -> None:
        old = self.progress.period
        self.progress.period = Period(owner, old.origin, index, old.number + old.has_counted)
        self.progress.saturation = Saturation()
        for number, comparison in enumerate(self.comparisons):
            comparison.begin_period()
            self.unsaved_comparisons.add(number)

    def amend(self, settings: Settings) -> None:
        """Take the settings that may change during a run."""
        progress = self.progress
        if not self.settings.ramp and progress.latest_moment != LONG_AGO:
            self.declaration.counted_before_ramp = progress.latest_moment
        self.declaration.settings = settings
        progress.latest_phase = min(progress.latest_phase, len(settings.ramp))
        progress.is_overdue = False
        if holdouts := [arm for arm in progress.unknown_arms if settings.ignores(arm)]:
            self._excuse(sum(map(progress.unknown_arms.pop, holdouts)))

    def _excuse(self, rejects: int) -> None:
        """Some rejected events have turned out to be a holdout's. If that is all of them, none was control's."""
        progress = self.progress
        self.ignore("ignored_arm", rejects)
        add(progress.rejected, "unknown_arm", -rejects)
        progress.rejected = {reason: count for reason, count in progress.rejected.items() if count > 0}
        if progress.rejected:
            return
        progress.events, progress.exposures = Feed(), Feed()
        for number, comparison in enumerate(self.comparisons):
            comparison.forget_unread()
            self.unsaved_comparisons.add(number)


def add(totals: dict[str, int], key: str, count: int) -> None:
    totals[key] = totals.get(key, 0) + count


def _note_stray(names: dict[str, int], name: str, count: int) -> None:
    if name in names or len(names) < _MOST_STRAY_NAMES:
        add(names, name, count)
