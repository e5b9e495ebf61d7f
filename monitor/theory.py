"""The paper's two comparators, and the limits of log E / t. For study: none of these is a stop rule."""

import numpy as np
import scipy  # it loads `special`, which is slow to import, at first use
from numpy.typing import ArrayLike

from monitor._arguments import Real, non_negative, plain, positive


def beta_log_e(n_control: ArrayLike, n_treatment: ArrayLike, prior: tuple[float, float] = (1, 1)) -> Real:
    """The Beta(*prior) mixture over the treatment's share of events, against a share of one half."""
    a, b = non_negative("n_control", n_control), non_negative("n_treatment", n_treatment)
    for_treatment, for_control = positive("prior", prior)
    betaln = scipy.special.betaln
    return plain(betaln(a + for_control, b + for_treatment) - betaln(for_treatment, for_control) + (a + b) * np.log(2))


def gaussian_log_e(n_control: ArrayLike, n_treatment: ArrayLike, elapsed: ArrayLike, phi: ArrayLike = 10) -> Real:
    """The normal mixture on (b - a)/√(a + b). It is an e-value only in the limit of many events."""
    a, b = non_negative("n_control", n_control), non_negative("n_treatment", n_treatment)
    t, phi = non_negative("elapsed", elapsed), positive("phi", phi)
    z_squared = (b - a) ** 2 / np.where(a + b > 0, a + b, 1)
    return plain(0.5 * (t / (t + phi) * z_squared - np.log1p(t / phi)))


def one_process_growth(rate: ArrayLike, null_rate: ArrayLike) -> Real:
    """The limit of log M / t at the average rate `null_rate`, when the true one is `rate`."""
    return plain(scipy.special.kl_div(non_negative("rate", rate), positive("null_rate", null_rate)))


def growth(control_rate: ArrayLike, treatment_rate: ArrayLike) -> Real:
    """The limit of log E / t at these average rates, for the paper's e-process and for the Beta mixture."""
    a, b = non_negative("control_rate", control_rate), non_negative("treatment_rate", treatment_rate)
    return plain(scipy.special.kl_div(a, (a + b) / 2) + scipy.special.kl_div(b, (a + b) / 2))


def gaussian_growth(control_rate: ArrayLike, treatment_rate: ArrayLike) -> Real:
    """The same limit for the Gaussian comparator. It is never above `growth`."""
    a, b = non_negative("control_rate", control_rate), non_negative("treatment_rate", treatment_rate)
    return plain((b - a) ** 2 / (2 * np.where(a + b > 0, a + b, 1)))
