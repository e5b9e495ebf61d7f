"""What the evidence is made from: the events of many comparisons, and what each comparison tests."""

from typing import Any, NamedTuple, Self

import numpy as np

from streams.engine.evidence.comparison import Comparison
from streams.engine.reports import RunName
from streams.model.arrays import Flags, Floats, Ints, grouping_order


class Steps(NamedTuple):
    """One for each event in each comparison that it bears on. The evidence is evaluated after each tick.

    An event's share is its chance of being the treatment's, if the treatment does nothing.
    """

    comparison: Ints
    """A label of the caller's choice."""
    tick: Ints
    time: Ints
    moment: Ints
    """The time, unless that is implausibly far ahead of the arrival; then the arrival."""
    phase: Ints
    """The latest that the run has reached."""
    is_control: Flags
    is_treatment: Flags
    """A step that is neither is an unread event."""
    share: Floats
    safe_share: Floats
    """Higher, where the event may really belong to a phase in which the treatment has more traffic."""
    recent_share: Floats
    """What the latest exposures show, or the unit's own last one, where that may be more than was declared."""
    observed_share: Floats
    """What all of the phase's exposures show, and how many of them there are."""
    exposures: Floats
    is_held: Flags
    is_saturated: Flags

    def where(self, rows: Flags | Ints) -> Self:
        columns: list[Any] = [column[rows] for column in self]
        return type(self)(*columns)

    def by_comparison(self) -> Self:
        if np.all(self.comparison[1:] >= self.comparison[:-1]):
            return self
        return self.where(grouping_order(self.comparison))


class Test(NamedTuple):
    """A comparison, with all that its run has to say about it."""

    comparison: Comparison
    run: RunName
    may_stop: bool
    """Whether a crossing would be news."""
    estimates: str
    penalty: float
    """Taken off log E, so that all of a run's periods together keep to its α."""
    period_start: int | None
