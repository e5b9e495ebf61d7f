"""The one-sided stop rules. Each turns counts into evidence that the treatment is worse than `ratio` allows.

A rule gives additive `terms` for a stretch of time with one traffic ratio. Add the terms of all stretches, and
`log_e` turns the sum into evidence. `ratio` is the treatment's traffic divided by control's, times 1 + margin.
Arguments are not checked here: this is the inner loop.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from monitor._arguments import Floats, Real
from monitor._joint import log_e_of_harm

_LOG_THETA = np.geomspace(0.05, 3, 16)
_THETA_LESS_ONE = np.expm1(_LOG_THETA)


class Rule(Protocol):
    def terms(self, n_control: Real, n_treatment: Real, ratio: Real) -> Floats:
        """An array with the arguments' shape and one more axis, at the end."""

    def log_e(self, terms: Floats) -> Floats: ...


@dataclass(frozen=True)
class Poisson:
    """The paper's e-process, on the half-plane where the treatment is no worse."""

    phi: float = 10

    def terms(self, n_control: Real, n_treatment: Real, ratio: Real) -> Floats:
        return log_e_of_harm(n_control, n_treatment, ratio, self.phi)[..., None]

    def log_e(self, terms: Floats) -> Floats:
        return terms[..., 0]


@dataclass(frozen=True)
class Conditional:
    """Bets that each event is the treatment's, at sixteen rate ratios θ from 1.05 to 20.

    If the treatment is no worse, an event is its own with chance at most p = ratio/(1 + ratio), so for each θ > 1
    the product of θ^x / (1 - p + pθ) is a supermartingale, and so is their average.
    """

    def terms(self, n_control: Real, n_treatment: Real, ratio: Real) -> Floats:
        a, b, share = (np.asarray(value)[..., None] for value in (n_control, n_treatment, ratio / (1 + ratio)))
        return np.asarray(b * _LOG_THETA - (a + b) * np.log1p(share * _THETA_LESS_ONE))

    def log_e(self, terms: Floats) -> Floats:
        greatest = terms.max(axis=-1)
        # The bound spares exp its slow underflow, and changes no digit.
        return np.asarray(greatest + np.log(np.exp(np.maximum(terms - greatest[..., None], -60)).mean(axis=-1)))


NAMES = ("poisson", "conditional")


def named(name: str, phi: float = 10) -> Rule:
    if name not in NAMES:
        raise ValueError(f"rule must be one of {', '.join(NAMES)}, not {name!r}")
    return Poisson(phi) if name == "poisson" else Conditional()
