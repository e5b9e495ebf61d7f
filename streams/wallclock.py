import time


def now() -> int:
    """Microseconds since the Unix epoch."""
    return time.time_ns() // 1000
