"""What the worker's log says about its results: every stop, and rejects without a flood."""

import logging
import time
from collections.abc import Iterable

from streams.engine.reports import Reject
from streams.model import codec
from streams.model.messages import Decision
from streams.output.rendering import Messages

log = logging.getLogger(__name__)

_QUIET_S = 300


class ResultLog:
    """Tell it only what has been committed."""

    def __init__(self, rejects_topic: str) -> None:
        self._rejects_topic = rejects_topic
        self._quiet_until: dict[tuple[str, str], float] = {}

    def note_stops(self, messages: Iterable[Messages]) -> None:
        values = [value for each in messages if each.kind == "decisions" for value in each.values]
        for value in filter(None, values):
            decision = codec.decode(value, Decision)
            log.warning("Stop%s: %s", " (shadow)" if decision.shadow else "", decision.reason)

    def note_rejects(self, rejects: Iterable[Reject]) -> None:
        now = time.monotonic()
        for reject in rejects:
            kind = reject.topic, reject.reason
            if now >= self._quiet_until.get(kind, 0):
                self._quiet_until[kind] = now + _QUIET_S
                place = f"{reject.topic}/{reject.partition} at offset {reject.offset}"
                log.warning("Rejected %s: %s. All such are on %s", place, reject.detail, self._rejects_topic)
