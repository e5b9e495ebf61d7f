"""Envelopes on their way to the shards, in order."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from streams.kafka.cluster import Cluster
from streams.kafka.writing import Outgoing, Sender
from streams.worker.watchdog import Watchdog

# Every shard hears of every fetch, and each write to Kafka has 61 bytes of its own, so a trickle is left to gather.
_GATHER_S = 0.1
_FULL_BYTES = 64_000


class Outbox:
    def __init__(self, cluster: Cluster, watchdog: Watchdog) -> None:
        self._sender = Sender(cluster, timeout_s=0)
        self._watchdog = watchdog
        self._envelopes: list[Outgoing] = []
        self._on_sent: list[Callable[[], None]] = []
        self._bytes = 0
        self._changed = asyncio.Condition()

    async def put(self, envelopes: list[Outgoing], on_sent: Callable[[], None] | None = None) -> None:
        """Waits while the outbox is full. `on_sent` is called once these, and all before them, are in Kafka."""
        async with self._changed:
            await self._changed.wait_for(lambda: not self._is_full())
            self._envelopes += envelopes
            self._bytes += sum(len(envelope.value) for envelope in envelopes)
            if on_sent:
                self._on_sent.append(on_sent)
            self._changed.notify_all()

    async def send(self) -> NoReturn:
        while True:
            due = time.monotonic() + _GATHER_S
            envelopes, on_sent = await self._take(due)
            with self._watchdog.watching("sending envelopes"):
                await asyncio.to_thread(self._sender.deliver, envelopes)
            for callback in on_sent:
                callback()

    async def _take(self, due: float) -> tuple[list[Outgoing], list[Callable[[], None]]]:
        async with self._changed:
            await self._changed.wait_for(lambda: self._envelopes)
            with suppress(TimeoutError):
                async with asyncio.timeout(due - time.monotonic()):
                    await self._changed.wait_for(self._is_full)
            taken = self._envelopes, self._on_sent
            self._envelopes = []
            self._on_sent = []
            self._bytes = 0
            self._changed.notify_all()
            return taken

    def _is_full(self) -> bool:
        return self._bytes >= _FULL_BYTES
