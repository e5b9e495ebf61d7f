"""Notices work that is stuck. Time counts only while Kafka answers, so that an outage is ridden out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streams.errors import Failure

PATIENCE_S = 120.0
_LONGEST_TICK_S = 1.0  # a longer one means that this whole process was paused


class Watchdog:
    def __init__(self) -> None:
        self._healthy_s = 0.0
        self._beats: dict[str, float] = {}

    @contextmanager
    def watching(self, what: str) -> Iterator[Callable[[], None]]:
        """Gives the function to call at each sign of progress."""

        def beat() -> None:
            if what in self._beats:
                self._beats[what] = self._healthy_s

        self._beats[what] = self._healthy_s
        try:
            yield beat
        finally:
            del self._beats[what]

    def tick(self, healthy_s: float) -> None:
        """Call from a thread of its own, since it may be the event loop that is stuck."""
        self._healthy_s += min(healthy_s, _LONGEST_TICK_S)
        if stuck := [what for what, at in self._beats.copy().items() if self._healthy_s - at > PATIENCE_S]:
            raise Failure(f"no progress for {PATIENCE_S:g} s in {', '.join(stuck)}, although Kafka answers")
