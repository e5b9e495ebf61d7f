"""How late events come, going by their records' timestamps, and the `lateness` that would cover it."""

import math

import numpy as np

from streams.model.arrays import Ints, Structs, concatenate
from streams.model.time import DAY, HOUR, MINUTE, SECOND, Duration

_SAFETY = 1.5
_LEAST_S = 2


def disorder_us(items: Structs) -> Ints:
    """For each item, how long after some later item it came."""
    order = np.lexsort((items["stamp"], items["time"]))
    stamps = items["stamp"][order]
    disorder = np.empty(len(items), np.int64)
    disorder[order] = stamps - np.minimum.accumulate(stamps[::-1])[::-1]
    return disorder


def exposure_delay_us(exposures: Structs, events: Structs) -> int:
    """How much later than events nearly all exposures come. An SDK that flushes every 30 s gives about 30 s."""
    overtaken = disorder_us(concatenate([exposures, events]))[: len(exposures)]
    ages = exposures["stamp"] - exposures["time"]
    event_age = int(np.median(events["stamp"] - events["time"]))
    # Where events are few, their order shows little, and ages say more. But not where history was loaded in bulk.
    is_live = abs(event_age) < MINUTE
    older = ages[ages < HOUR] - event_age if is_live else ages[:0]
    return max(quantile(overtaken[ages < event_age + HOUR], 0.99), quantile(older, 0.99))


def quantile(values: Ints, share: float) -> int:
    return int(np.quantile(values, share, method="higher")) if len(values) else 0


def covering(delay_us: int) -> Duration:
    return Duration(min(max(_LEAST_S, math.ceil(_SAFETY * delay_us / SECOND)) * SECOND, DAY))
