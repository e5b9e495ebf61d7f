"""Bets that an event is the treatment's, at sixteen rate ratios θ from 1.05 to 20.

If the treatment is no worse, an event is its own with a chance of at most its share p. The bet at θ returns
θˣ/(1 - p + pθ), where x is 1 for the treatment's event, so its mean is at most 1. Arrays have θ on their first axis.
"""

from typing import overload

import numpy as np

from monitor._arguments import Floats, Real

BETS = 16
LOG_THETA = np.geomspace(0.05, 3, BETS)
_THETA_LESS_ONE = np.expm1(LOG_THETA)


@overload
def tolerated(share: float, ratio: float) -> float: ...
@overload
def tolerated(share: Floats, ratio: Real) -> Floats: ...
@overload
def tolerated(share: Real, ratio: Floats) -> Floats: ...
def tolerated(share: Real, ratio: Real) -> Real:
    """An event's chance of being the treatment's, if the treatment's rate is `ratio` times control's."""
    return share * ratio / (1 - share + share * ratio)


def share_at(ratio: float) -> float:
    """The treatment's share of events, if it has `ratio` times as many as control."""
    return ratio / (1 + ratio)


def log_price(share: Real) -> Floats:
    """log(1 - p + pθ): what each bet pays for an event of either arm."""
    return np.log1p(np.multiply.outer(_THETA_LESS_ONE, share))


def log_return(control: Real, treatment: Real, price: Floats) -> Floats:
    """The log of each bet's return on some events, from their `log_price`."""
    returns: Floats = np.multiply.outer(LOG_THETA, treatment)
    returns -= (control + treatment) * price
    return returns


def log_mean(log_values: Floats) -> Floats:
    """The log of the bets' mean value."""
    greatest = log_values.max(axis=0)
    # The bound spares exp its slow underflow, and changes no digit.
    values = np.exp(np.maximum(log_values - greatest, -60))
    # NumPy's own sum adds in an order that depends on the array's shape, and so on the batch.
    return np.asarray(greatest + np.log(sum(values) / BETS))
