"""How many events it takes to catch a given harm, or to rule one out."""

from collections.abc import Sequence

import numpy as np

from monitor import _trials, rules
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
    healthy_events: int = 0,
) -> list[int | None]:
    """Quantiles of the events, in both arms together, until a treatment with `rate_ratio` times the rate is stopped.

    The harm begins after `healthy_events` with equal rates, which the result leaves out. None is for a quantile that
    is not reached in ten million events.

    The chances are carried forward exactly, except that past 2,000 events the rule is looked at only each time they
    grow by 0.1%, which adds about 1%. The onset rule, and any rule after healthy events, is simulated instead from a
    fixed seed, and is right to about 5%.

    >>> events_to_stop(2)
    [88, 173]
    """
    harmed_share = rules.share_at(float(positive("rate_ratio", rate_ratio) * positive("ratio", ratio)))
    tolerated_ratio = ratio * (1 + float(non_negative("margin", margin)))
    threshold = float(log_threshold(alpha))
    healthy_events = round(float(non_negative("healthy_events", healthy_events)))
    chosen = rules.named(rule, float(positive("phi", phi)))
    if isinstance(chosen, rules.OrderFreeRule) and not healthy_events:
        looks = _looks()
        fewest = _fewest_to_cross(looks, chosen, tolerated_ratio, threshold)
        return _first_crossing(looks, fewest, looks, harmed_share, quantiles)
    trials = _trials.Trials(chosen, rules.share_at(tolerated_ratio), threshold)
    trials.pass_healthy_time(healthy_events, rules.share_at(ratio))
    return trials.events_to_stop(harmed_share, quantiles, MOST_EVENTS)


def events_to_clear(
    tolerance: float, quantiles: Sequence[float] = (0.5, 0.9), *, alpha: float = 0.05, ratio: float = 1.0
) -> list[int | None]:
    """Quantiles of the events until a rise of `tolerance` or more is ruled out, for a treatment that changes nothing.

    >>> events_to_clear(0.25)
    [552, 1274]
    """
    # Clearing is the conditional rule with the arms swapped, so the events that count towards it are control's.
    control_ratio = 1 / float(positive("ratio", ratio))
    tolerated_ratio = control_ratio / (1 + float(positive("tolerance", tolerance)))
    looks = _looks()
    fewest = _fewest_to_cross(looks, rules.Conditional(), tolerated_ratio, float(log_threshold(alpha)))
    most = looks - rules.FEWEST_EVENTS_TO_CLEAR
    return _first_crossing(looks, fewest, most, rules.share_at(control_ratio), quantiles)


def _looks() -> Floats:
    looks = list(range(1, _EXACT_UP_TO))
    while looks[-1] < MOST_EVENTS:
        looks.append(looks[-1] + looks[-1] // 1000)
    return np.array(looks, dtype=np.float64)


def _fewest_to_cross(events: Floats, rule: rules.OrderFreeRule, ratio: float, threshold: float) -> Floats:
    """For each total, the least treatment count that reaches the threshold; one more than the total if none does."""
    low, high = np.floor(events * ratio / (1 + ratio)), events + 1
    while (high - low > 1).any():
        middle = np.floor((low + high) / 2)
        crosses = rule.log_e_of_counts(events - middle, middle, ratio) >= threshold
        low, high = np.where(crosses, low, middle), np.where(crosses, middle, high)
    return high


def _first_crossing(
    looks: Floats, fewest: Floats, most: Floats, chance: float, quantiles: Sequence[float]
) -> list[int | None]:
    """Quantiles of the first look at which a binomial count is from `fewest` to `most`."""
    found: dict[float, int] = {}
    chances = np.ones(1)  # of not having crossed, with a count of `lowest`, `lowest` + 1, and so on
    lowest = 0
    crossed = 0.0
    so_far = 0
    for events, low, high in np.column_stack([looks, fewest, most]).astype(int).tolist():
        step, least = _trimmed(_binomial(events - so_far, chance))
        chances = np.convolve(chances, step)
        lowest += least
        so_far = events
        crossing = slice(max(low - lowest, 0), max(high + 1 - lowest, 0))
        crossed += chances[crossing].sum()
        chances[crossing] = 0
        found |= {quantile: events for quantile in quantiles if crossed >= quantile and quantile not in found}
        if crossed >= max(quantiles) or not (chances > _NEGLIGIBLE).any():
            break
        chances, dropped = _trimmed(chances)
        lowest += dropped
    return [found.get(quantile) for quantile in quantiles]


def _binomial(trials: int, chance: float) -> Floats:
    """As `scipy.stats.binom.pmf`, which takes a hundred times as long to call."""
    hits = np.arange(trials)
    logs = np.append(0, np.log((trials - hits) / (hits + 1) * chance / (1 - chance)).cumsum())
    weights = np.exp(np.maximum(logs - logs.max(), -60))
    return np.asarray(weights / weights.sum())


def _trimmed(chances: Floats) -> tuple[Floats, int]:
    first, last = (chances > _NEGLIGIBLE).nonzero()[0][[0, -1]].tolist()
    return chances[first : last + 1], first
