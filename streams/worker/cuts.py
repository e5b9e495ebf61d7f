"""The timer that appends cuts to the logs of this worker's shards."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Mapping

from streams import wallclock
from streams.engine.log import Cut, Watermarks
from streams.ingest.routing import encode_entry
from streams.kafka.cluster import Cluster
from streams.kafka.watermarks import Unreadable, WatermarkReader
from streams.kafka.writing import Outgoing, Sender
from streams.worker.watchdog import Watchdog

log = logging.getLogger(__name__)

_BUSY_S = 0.1
_IDLE_S = 0.4
_HEARTBEAT_S = 10.0


class CutTimer:
    """`needs` gives each shard that is owned now, and whether anything in it is waiting for time to pass."""

    def __init__(
        self, cluster: Cluster, topics: list[str], needs: Callable[[], Mapping[int, bool]], watchdog: Watchdog
    ) -> None:
        self._topic, self._needs, self._watchdog = cluster.topic("shards"), needs, watchdog
        self._watermarks = WatermarkReader(cluster, topics)
        self._sender = Sender(cluster, timeout_s=0)
        self._maker = secrets.randbits(63)
        self._last: dict[int, tuple[float, dict[str, Watermarks]]] = {}
        self._trouble: str | None = None

    def run(self, stopping: threading.Event) -> None:
        pause, last_tick = 0.0, time.monotonic()
        while not stopping.wait(pause):
            started = time.monotonic()
            cut = self._make_cut()
            busy = self._append(cut)
            if not cut.unreadable:
                self._watchdog.tick(time.monotonic() - last_tick)
            last_tick = time.monotonic()
            pause = max((_BUSY_S if busy else _IDLE_S) - (last_tick - started), _BUSY_S / 4)

    def _make_cut(self) -> Cut:
        asked = _monotonic()
        try:
            topics, unreadable, trouble = self._watermarks.read(), [], None
        except Unreadable as error:
            topics, unreadable, trouble = {}, error.names[:100], str(error)
        if bool(trouble) != bool(self._trouble):
            log.warning("%s", f"Decisions are waiting: {trouble}" if trouble else "All partitions can be read again")
        self._trouble = trouble
        return Cut(self._maker, asked, _monotonic(), int(wallclock.now()), topics, unreadable)

    def _append(self, cut: Cut) -> bool:
        """Skips the shards for which the cut would change nothing. Says whether any is busy."""
        now, needs, busy = time.monotonic(), self._needs(), False
        entry, copies = encode_entry(cut), []
        self._last = {shard: last for shard, last in self._last.items() if shard in needs}
        for shard, waiting in needs.items():
            sent_at, topics = self._last.get(shard, (now, None))
            wanted = cut.topics != topics or (waiting and not cut.unreadable)
            if wanted or now - sent_at >= _HEARTBEAT_S:
                copies.append(Outgoing(self._topic, entry, partition=shard))
                self._last[shard] = now, cut.topics
            busy |= wanted
        with self._watchdog.watching("writing cuts"):
            if not self._sender.try_to_deliver(copies, self._tick_if_kafka_answers):
                # Shards trust one maker's cuts to be in order, each in the log before the next was asked for.
                self._maker, self._last = secrets.randbits(63), {}
        return busy

    def _tick_if_kafka_answers(self) -> None:
        if not self._make_cut().unreadable:
            self._watchdog.tick(1)


def _monotonic() -> int:
    return time.monotonic_ns() // 1000
