"""What `Poisson` and `Conditional` both keep about the events since the split was last declared to change."""

from typing import NamedTuple, Self

import numpy as np

from monitor._arguments import Flags, Floats
from monitor.rules._ticks import Block, running_total

PHASE_COLUMNS = 5


class Phase(NamedTuple):
    """Totals of a phase. They are the first columns of a state, and all 0 before its first step."""

    control: Floats
    treatment: Floats
    first_share: Floats
    weight: Floats
    """The events that the mean share is taken over. Those taken back stay in, so it lies among the shares given."""
    drift: Floats
    """Σ(share - first_share) over those events. Unlike Σshare, it gathers no rounding error at a steady share."""

    @classmethod
    def stored_in(cls, states: Floats) -> Self:
        return cls(*states.T[:PHASE_COLUMNS])

    def along(self, block: Block) -> "Phase":
        """The totals after each step."""
        first_share = np.where(self.first_share > 0, self.first_share, block.share[:, 0])[:, None]
        events = np.maximum(block.control + block.treatment, 0)
        return Phase(
            control=running_total(self.control, block.control),
            treatment=running_total(self.treatment, block.treatment),
            first_share=first_share.repeat(events.shape[1], axis=1),
            weight=running_total(self.weight, events),
            drift=running_total(self.drift, events * (block.share - first_share)),
        )

    def at(self, steps: Flags) -> "Phase":
        return Phase(*(totals[steps] for totals in self))

    def last(self) -> list[Floats]:
        """The columns to store, from totals that run along a block."""
        return [totals[:, -1] for totals in self]

    def mean_share(self) -> Floats:
        return self.first_share + self.drift / np.where(self.weight > 0, self.weight, 1)
