"""The test, one event at a time."""

import math
from typing import Literal

from monitor import rules
from monitor._arguments import log_threshold, non_negative, positive
from monitor._two_processes import Comparison, compare


class SequentialTest:
    """Watches one treatment against control. Give it independent events, in time order.

    >>> test = SequentialTest()
    >>> while not test.stopped:
    ...     test.add("treatment")
    >>> test.n_treatment
    16
    """

    def __init__(
        self, alpha: float = 0.05, phi: float = 10, ratio: float = 1.0, *, margin: float = 0.0, rule: str = "poisson"
    ) -> None:
        self._alpha, self._phi, self._ratio = alpha, float(positive("phi", phi)), float(positive("ratio", ratio))
        self._threshold = float(log_threshold(alpha))
        self._tolerated = self._ratio * (1 + float(non_negative("margin", margin)))
        self._rule = rules.named(rule, self._phi)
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
        self.log_e = float(self._rule.log_e(self._rule.terms(self.n_control, self.n_treatment, self._tolerated)))
        self._peak = max(self._peak, self.log_e)

    @property
    def stopped(self) -> bool:
        """Whether harm has been shown, now or at any earlier event."""
        return self._peak >= self._threshold

    @property
    def p_value(self) -> float:
        return math.exp(-self._peak)

    def compare(self) -> Comparison:
        """The intervals at the present counts."""
        return compare(self.n_control, self.n_treatment, self._alpha, self._phi, self._ratio)
