"""What the worker's log says about its results: every stop, and rejects without a flood."""

import logging
import time

from streams.engine.reports import Reports
from streams.output.rendering import decisions

log = logging.getLogger(__name__)

_QUIET_S = 300


class ResultLog:
    def __init__(self, name: str) -> None:
        self._name = name
        self._quiet_until: dict[str, float] = {}

    def note(self, committed: Reports) -> None:
        for decision in decisions(committed.decisions, self._name):
            log.warning("Stop%s: %s", " (shadow)" if decision["shadow"] else "", decision["reason"])
        now = time.monotonic()
        for reject in {reject.reason: reject for reject in committed.rejects}.values():
            if now >= self._quiet_until.get(reject.reason, 0):
                self._quiet_until[reject.reason] = now + _QUIET_S
                place = f"{reject.topic}/{reject.partition} at offset {reject.offset}"
                log.warning("Rejected %s: %s. All such are on %s.rejects", place, reject.detail, self._name)
