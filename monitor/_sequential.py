"""The test, one event at a time."""

import math
from typing import Literal, NamedTuple

import numpy as np

from monitor import rules
from monitor._arguments import log_threshold, non_negative, positive
from monitor._two_processes import Comparison, compare


class HarmOnset(NamedTuple):
    """About when the harm began, and the events since then."""

    events_before: int
    n_control: int
    n_treatment: int


class SequentialTest:
    """Watches one treatment against control. Give it independent events, in time order.

    `ratio` is the treatment's traffic over control's, and `margin` is the rise in its rate that is tolerated. `rule` is
    "poisson" (the paper's), "conditional", or "onset" for harm that may begin late.

    >>> test = SequentialTest()
    >>> while not test.stopped:
    ...     test.add("treatment")
    >>> test.n_treatment
    16
    """

    def __init__(
        self, alpha: float = 0.05, phi: float = 10, ratio: float = 1.0, *, margin: float = 0.0, rule: str = "poisson"
    ) -> None:
        self._alpha = alpha
        self._phi = float(positive("phi", phi))
        self._ratio = float(positive("ratio", ratio))
        self._threshold = float(log_threshold(alpha))
        self._tolerated_ratio = self._ratio * (1 + float(non_negative("margin", margin)))
        self._rule = rules.named(rule, self._phi)
        self._state = self._rule.start()[None]
        self._peak = 0.0
        self.n_control = 0
        self.n_treatment = 0
        self.log_e = 0.0
        """The evidence of harm now. A better treatment shows none."""

    def add(self, arm: Literal["control", "treatment"]) -> None:
        if arm == "control":
            self.n_control += 1
        elif arm == "treatment":
            self.n_treatment += 1
        else:
            raise ValueError(f"arm must be 'control' or 'treatment', not {arm!r}")
        if isinstance(self._rule, rules.OrderFreeRule):
            self.log_e = float(self._rule.log_e_of_counts(self.n_control, self.n_treatment, self._tolerated_ratio))
        else:
            self.log_e = self._advance(treated=arm == "treatment")
        self._peak = max(self._peak, self.log_e)

    @property
    def stopped(self) -> bool:
        """Whether harm has been shown, now or at any earlier event."""
        return self._peak >= self._threshold

    @property
    def p_value(self) -> float:
        return math.exp(-self._peak)

    @property
    def onset(self) -> HarmOnset | None:
        """Under the onset rule, once the test has stopped: about when the harm began, judged from the events so far.

        >>> test = SequentialTest(rule="onset")
        >>> for arm in ["control", "treatment"] * 500 + ["treatment"] * 30:
        ...     test.add(arm)
        >>> test.onset
        HarmOnset(events_before=1000, n_control=0, n_treatment=30)
        """
        if not (self.stopped and isinstance(self._rule, rules.Onset)):
            return None
        _, control, treatment, _ = (round(mark) for mark in self._rule.onset(self._state)[0].tolist())
        return HarmOnset(control + treatment, self.n_control - control, self.n_treatment - treatment)

    def compare(self) -> Comparison:
        """The intervals at the present counts."""
        return compare(self.n_control, self.n_treatment, self._alpha, self._phi, self._ratio)

    def _advance(self, *, treated: bool) -> float:
        """Takes the rule through the event that has just been counted."""
        control, treatment = float(not treated), float(treated)
        ticks = rules.Ticks(
            starts=np.zeros(1, np.int64),
            control=np.array([control]),
            treatment=np.array([treatment]),
            share=np.array([rules.share_at(self._tolerated_ratio)]),
            released=np.ones(1),
            marks=np.array([[0, self.n_control - control, self.n_treatment - treatment, 0]]),
        )
        self._state, log_e = self._rule.advance(self._state, ticks, at=np.ones(1, bool))
        return float(log_e[0])
