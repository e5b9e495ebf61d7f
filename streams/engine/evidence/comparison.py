"""One treatment arm and one metric, against control or against a baseline. The struct is its row."""

from enum import StrEnum

import numpy as np
from msgspec import Struct, field

from streams.engine.evidence.guards.silence import SilenceState
from streams.engine.reports import READING
from streams.model.arrays import Structs

_BLANK = np.zeros(1, READING).tobytes()


class Part(StrEnum):
    HARM = "h"
    """The run's rule, on the events as they are."""
    WORST_CASE = "w"
    """The run's rule, on the events as the guards say that they may have been."""
    CLEARING = "c"
    """A bet on control, against harm at the tolerance."""
    CLEARING_IF_DEAD = "d"
    """The same, without the control events that a dead treatment feed would explain."""
    BENEFIT = "b"
    """A bet on control, against no effect."""
    SECOND_OPINION = "s"
    """The conditional rule, on the worst case, for when the order of events could mislead the onset rule."""


class Comparison(Struct, array_like=True, gc=False):
    arm: int
    metric: int
    last: bytes = _BLANK
    """The last reading."""
    states: dict[str, bytes] = {}
    """Those of the rules, by the `Part` that each plays. One that is missing is at its start."""
    since: int | None = None
    next_sample: int = 1
    is_stopped: bool = False
    is_cleared: bool = False
    withheld: str | None = None
    """The code of the problem for which the last reading's stop was withheld."""

    # A reading less these gives the figures of the current phase.
    control_before: int = 0
    treatment_before: int = 0
    expected_before: float = 0.0
    phase_shares: float = 0.0
    """The sum of the shares of the phase's events."""
    treatment_before_period: int = 0
    was_better: bool = False
    """The treatment has been shown to be better than control, at some time in this period."""

    # What the guards have assumed.
    control_silence: SilenceState = field(default_factory=SilenceState)
    treatment_silence: SilenceState = field(default_factory=SilenceState)
    unread: int = 0
    undated: int = 0
    undated_until: int = 0
    """The unread events that had no time, and the arrival of the last: any of them may have happened until then."""
    extra_traffic: float = 0.0
    """The treatment events that a split above the declared one would explain."""
    least_share: float = 0.0

    @property
    def reading(self) -> Structs:
        return np.frombuffer(self.last, READING)

    @property
    def has_events(self) -> bool:
        (last,) = self.reading
        return bool(last["control"] or last["treatment"])

    def begin_phase(self) -> None:
        (last,) = self.reading
        self.control_before, self.treatment_before = int(last["control"]), int(last["treatment"])
        self.expected_before = float(last["expected"])
        self.phase_shares = self.least_share = 0.0

    def forget_unread(self) -> None:
        """The worst case cannot be taken apart, so this does nothing if another guard has changed it for good."""
        if self.unread and not self.control_silence.lasting_doubt and not self.extra_traffic:
            self.states[Part.WORST_CASE.value] = self.states[Part.HARM]
            self.control_silence.doubt = 0.0
            self.unread = 0
            self.withheld = None

    def begin_period(self) -> None:
        """The evidence is forgotten, and the counts go on."""
        self.begin_phase()
        self.states = {}
        self.treatment_before_period = self.treatment_before
        self.is_cleared = self.was_better = False
        self.withheld = None
        self.unread = self.undated = 0
        self.extra_traffic = 0.0
