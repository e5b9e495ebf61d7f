"""How many events a rule needs to catch a given harm."""

from collections.abc import Sequence

import numpy as np

from monitor import rules
from monitor._arguments import Floats, log_threshold, non_negative, positive

MOST_EVENTS = 10_000_000
_EXACT_UP_TO = 2000
_NEGLIGIBLE = 1e-10


def events_to_stop(
    rate_ratio: float,
    quantiles: Sequence[float] = (0.5, 0.9),
    *,
    alpha: float = 0.05,
    phi: float = 10,
    ratio: float = 1.0,
    margin: float = 0.0,
    rule: str = "poisson",
) -> list[int | None]:
    """Quantiles of the events, in both arms together, until a treatment with `rate_ratio` times the rate is stopped.

    None is for a quantile that is not reached in ten million events. The chances are carried forward exactly, except
    that past 2,000 events the rule is looked at only each time they grow by 0.1%, which adds about 1%.

    >>> events_to_stop(2)
    [88, 173]
    """
    odds = float(positive("rate_ratio", rate_ratio) * positive("ratio", ratio))
    tolerated = ratio * (1 + float(non_negative("margin", margin)))
    looks = _looks()
    edges = _fewest_to_stop(looks, rules.named(rule, float(positive("phi", phi))), tolerated, log_threshold(alpha))
    found: dict[float, int] = {}
    # chances[i] is that of being unstopped with `lowest + i` of the events in the treatment.
    chances, lowest, stopped, so_far = np.ones(1), 0, 0.0, 0
    for events, edge in zip(looks.astype(int).tolist(), edges.astype(int).tolist(), strict=True):
        step, least = _trimmed(_binomial(events - so_far, odds / (1 + odds)))
        chances, so_far = np.convolve(chances, step), events
        going = max(edge - lowest - least, 0)
        stopped += chances[going:].sum()
        found |= {quantile: events for quantile in quantiles if stopped >= quantile and quantile not in found}
        if stopped >= max(quantiles) or not (chances[:going] > _NEGLIGIBLE).any():
            break
        chances, dropped = _trimmed(chances[:going])
        lowest += least + dropped
    return [found.get(quantile) for quantile in quantiles]


def _looks() -> Floats:
    looks = list(range(1, _EXACT_UP_TO))
    while looks[-1] < MOST_EVENTS:
        looks.append(looks[-1] + looks[-1] // 1000)
    return np.array(looks, dtype=np.float64)


def _fewest_to_stop(events: Floats, rule: rules.Rule, ratio: float, threshold: Floats) -> Floats:
    """For each total, the least treatment count that stops; one more than the total if none does."""
    low, high = np.floor(events * ratio / (1 + ratio)), events + 1
    while (high - low > 1).any():
        middle = np.floor((low + high) / 2)
        stops = rule.log_e(rule.terms(events - middle, middle, ratio)) >= threshold
        low, high = np.where(stops, low, middle), np.where(stops, middle, high)
    return high


def _binomial(trials: int, chance: float) -> Floats:
    """As `scipy.stats.binom.pmf`, which takes a hundred times as long to call."""
    hits = np.arange(trials)
    logs = np.append(0, np.log((trials - hits) / (hits + 1) * chance / (1 - chance)).cumsum())
    weights = np.exp(np.maximum(logs - logs.max(), -60))
    return np.asarray(weights / weights.sum())


def _trimmed(chances: Floats) -> tuple[Floats, int]:
    first, last = (chances > _NEGLIGIBLE).nonzero()[0][[0, -1]].tolist()
    return chances[first : last + 1], first
