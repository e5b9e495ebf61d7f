"""An anytime-valid test that units fall into arms as the weights say."""

import numpy as np
import scipy  # it loads `special`, which is slow to import, at first use
from numpy.typing import ArrayLike

from monitor._arguments import Real, non_negative, plain, positive

_CONCENTRATION = 100.0  # splits go wrong by a few points more often than by half


def split_log_e(counts: ArrayLike, weights: ArrayLike) -> Real:
    """The evidence against `weights`, from a Dirichlet mixture of multinomials. Arms lie along the last axis.

    >>> split_log_e([5000, 5020], [1, 1]) < 0 < split_log_e([4500, 5500], [1, 1])
    True
    """
    counts, weights = non_negative("counts", counts), positive("weights", weights)
    shares, gammaln = weights / weights.sum(), scipy.special.gammaln
    prior = _CONCENTRATION * shares
    by_arm = gammaln(prior + counts) - gammaln(prior) - counts * np.log(shares)
    return plain(by_arm.sum(axis=-1) + gammaln(_CONCENTRATION) - gammaln(_CONCENTRATION + counts.sum(axis=-1)))
