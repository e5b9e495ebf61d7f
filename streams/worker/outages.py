"""Asks Kafka for watermarks, and tells an outage from a change of leader or a worker that is only slow."""

import logging
import threading
import time
from typing import NamedTuple

from streams.engine.log import Watermarks
from streams.kafka.watermarks import Leaderless, Unreadable, WatermarkReader

log = logging.getLogger(__name__)

OUTAGE_S = 5.0
"""Kafka is out when it has kept us waiting this long."""
_HANDOVER_S = 15.0  # even a clean change of leader can keep a producer waiting for about 10 s
_AFRESH_EVERY_S = 4.0
_TICK_S = 0.25


class AwakeClock:
    """Seconds in which this process could run, so that its own pauses are not blamed on Kafka."""

    def __init__(self) -> None:
        self.now_s = 0.0
        threading.Thread(target=self._run, name="awake", daemon=True).start()

    def _run(self) -> None:
        while True:
            began = time.monotonic()
            time.sleep(_TICK_S)
            self.now_s += min(time.monotonic() - began, 2 * _TICK_S)


class Survey(NamedTuple):
    """Either every watermark, or why there is to be no cut."""

    topics: dict[str, Watermarks]
    unreadable: list[str]
    confirmed: bool = False
    is_handover: bool = False


class OutageWatch:
    def __init__(self, reader: WatermarkReader, clock: AwakeClock, grace_us: int) -> None:
        self._reader = reader
        self._clock = clock
        self._grace_us = grace_us
        self._asking_since_s: float | None = None
        self._afresh_due_s = 0.0
        self._changes_of_leader = 0
        self._handover_ends_s: float | None = None
        self._has_read = False
        self._is_out = False
        self.grace_ends_us = 0
        """On the monotonic clock."""

    def survey(self, confirm: bool) -> Survey | None:
        """None if Kafka has not answered, but is not yet out."""
        if self._asking_since_s is None:
            self._asking_since_s = self._clock.now_s
        since_s = self._asking_since_s
        try:
            survey = self._read(afresh=confirm or self._clock.now_s - since_s >= OUTAGE_S)
        except Unreadable as error:
            if not isinstance(error, Leaderless) and self._clock.now_s - since_s < OUTAGE_S:
                return None
            self.note_outage(str(error))
            return Survey({}, error.names[:20])
        # The first time, clients connect and look at the low ends, which can be slow on a sound cluster.
        if self._has_read and self._clock.now_s - since_s >= OUTAGE_S:
            self.note_outage("Kafka was slow to give its watermarks")
        self._has_read = True
        self._asking_since_s = None
        self._note_recovery()
        return Survey({}, [], is_handover=True) if self._is_in_handover() else survey

    def note_outage(self, cause: str) -> None:
        if not self._is_out:
            log.warning("Decisions are waiting: %s", cause)
        self._is_out = True

    def _read(self, afresh: bool) -> Survey:
        if not afresh or self._clock.now_s < self._afresh_due_s:
            return Survey(self._reader.read_once(), [])
        try:
            topics, is_unanimous = self._reader.read_afresh()
        finally:
            self._afresh_due_s = self._clock.now_s + _AFRESH_EVERY_S
        return Survey(topics, [], is_unanimous)

    def _is_in_handover(self) -> bool:
        """A short pause after a clean change of leader. Like the grace, which replaces it, it is not extended."""
        has_changed = self._reader.changes_of_leader != self._changes_of_leader
        self._changes_of_leader = self._reader.changes_of_leader
        if has_changed and self._handover_ends_s is None:
            self._handover_ends_s = self._clock.now_s + min(_HANDOVER_S, self._grace_us / 1e6)
        if monotonic_us() < self.grace_ends_us or self._clock.now_s >= (self._handover_ends_s or 0):
            self._handover_ends_s = None
        return self._handover_ends_s is not None

    def _note_recovery(self) -> None:
        if not self._is_out:
            return
        self._is_out = False
        now_us = monotonic_us()
        if now_us >= self.grace_ends_us:
            self.grace_ends_us = now_us + self._grace_us
        left_s = (self.grace_ends_us - now_us) / 1e6
        log.warning("All partitions can be read again. Decisions wait %.0f s more for late producers", left_s)


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000
