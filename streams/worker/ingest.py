"""Turns each fetched batch into envelopes. It is at least once: a shard drops the offsets that it has had."""

import asyncio
from collections.abc import AsyncIterator
from typing import NoReturn

from streams.config.file import Config
from streams.ingest.columns import Parsed, parse_items
from streams.ingest.definitions import parse_definitions
from streams.ingest.labels import Codebook
from streams.ingest.mapping import read_columns
from streams.ingest.routing import make_envelopes
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Outgoing, Sender
from streams.model.arrays import join
from streams.model.records import Records
from streams.worker.batches import Batch, Fetched
from streams.worker.watchdog import Watchdog

_JOINED_ITEMS = 64_000


class Ingest:
    def __init__(self, cluster: Cluster, config: Config, shards: int, watchdog: Watchdog) -> None:
        self._cluster, self._config, self._shards, self._watchdog = cluster, config, shards, watchdog
        self._sender = Sender(cluster, timeout_s=0)
        self._outbox: asyncio.Queue[tuple[list[Outgoing], Batch | None]] = asyncio.Queue(1)

    async def parse(self, batch: Batch) -> None:
        """Leaves its envelopes to `send`, so that the next batch is parsed while the broker takes this one."""
        with self._watchdog.watching("ingest") as beat:
            async for records, parsed in self._in_ranges(batch.fetched):
                envelopes = [
                    Outgoing(self._cluster.topic("shards"), envelope, partition=shard)
                    for shard, envelope in make_envelopes(records, parsed, self._shards)
                ]
                await self._outbox.put((envelopes, batch if records.end == batch.fetched.end else None))
                beat()

    async def send(self) -> NoReturn:
        """In order. A batch is done only when its last envelope is in Kafka."""
        while True:
            envelopes, finished = await self._outbox.get()
            with self._watchdog.watching("sending envelopes"):
                await asyncio.to_thread(self._sender.deliver, envelopes)
            if finished:
                finished.done()
                finished.release()

    async def _in_ranges(self, fetched: Fetched) -> AsyncIterator[tuple[Records, Parsed]]:
        """Slices of events are parsed one by one and then joined, since larger envelopes cost less."""
        topic, partition, start = fetched.topic, fetched.partition, fetched.start
        if topic == self._cluster.topic("experiments"):
            for records in fetched.slices():
                yield records, parse_definitions(records)
            return
        sources, codebook, tables = self._config.sources_of(topic), Codebook(), []
        for records in fetched.slices():
            tables.append(parse_items(read_columns(records, sources), codebook))
            if records.end == fetched.end or sum(map(len, tables)) >= _JOINED_ITEMS:
                yield Records(topic, partition, start, records.end), Parsed(codebook.labels, join(tables))
                start, codebook, tables = records.end, Codebook(), []
            await asyncio.sleep(0)
