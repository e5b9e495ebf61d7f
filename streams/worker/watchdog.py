"""Notices work that is stuck. Time counts only while Kafka is sound, so that an outage is ridden out."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streams.errors import Failure

log = logging.getLogger(__name__)

PATIENCE_S = 120.0
_LONGEST_TICK_S = 15.0  # a longer one means that this whole process was paused


class Watchdog:
    """`excuse` says what is wrong with Kafka, if anything is, although it answers."""

    def __init__(self, excuse: Callable[[], str | None] = lambda: None) -> None:
        self._excuse = excuse
        self._healthy_s = 0.0
        self._pardoned_s = 0.0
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
        stuck = ", ".join(what for what, at in self._beats.copy().items() if self._healthy_s - at > PATIENCE_S)
        if not stuck or self._healthy_s - self._pardoned_s <= PATIENCE_S:
            return
        excuse = self._excuse()
        if excuse is None:
            raise Failure(f"no progress for {PATIENCE_S:g} s in {stuck}, although Kafka answers")
        log.warning("Still waiting in %s, because %s", stuck, excuse)
        self._pardoned_s = self._healthy_s
