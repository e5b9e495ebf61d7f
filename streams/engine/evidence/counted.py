"""The shapes that rules and guards share: a batch of counted events, and a comparison's counts along it."""

from typing import NamedTuple, Protocol

import numpy as np

from streams.model.arrays import Flags, Floats, Ints


class Counted(NamedTuple):
    """Events that count, in the order in which they do. The evidence is evaluated after each tick."""

    tick: Ints
    time: Ints
    moment: Ints
    """The time, unless that is implausibly far ahead of the arrival; then the arrival."""
    phase: Ints
    arm: Ints
    metric: Ints

    def where(self, keep: Flags | Ints) -> "Counted":
        return Counted(*(column[keep] for column in self))

    def phases(self) -> list[int]:
        return np.bincount(self.phase).nonzero()[0].tolist()


class Stretch(NamedTuple):
    """A comparison's counts in one phase, at each of some ticks. What does not vary may be a plain number."""

    phase: int
    control: Floats | float
    treatment: Floats | float
    ratio: Floats | float
    """The treatment's traffic divided by control's."""

    def at(self, index: Ints) -> "Stretch":
        return Stretch(self.phase, *(part[index] if isinstance(part, np.ndarray) else part for part in self[1:]))


class Guard(Protocol):
    """Names a way in which the evidence may be false. A stop must also hold in the worst case that a guard gives.

    A guard only ever withholds a stop, so it cannot break the guarantee.
    """

    reason: str

    def worst_case(self, stretch: Stretch, ticks: Ints) -> Stretch: ...
