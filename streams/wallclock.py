import time

from streams.model.time import Time


def now() -> Time:
    return Time(time.time_ns() // 1000)
