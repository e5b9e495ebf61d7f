"""Turns each fetched batch into envelopes. It is at least once: a shard drops the offsets that it has had."""

import asyncio

from streams.formats.config import Config
from streams.formats.definitions import parse_definitions
from streams.formats.envelopes import make_envelopes
from streams.formats.mapping import parse_records
from streams.formats.records import Records
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Sender
from streams.worker.watchdog import Watchdog


class Ingest:
    def __init__(self, cluster: Cluster, config: Config, shards: int, watchdog: Watchdog) -> None:
        self._cluster, self._config, self._shards, self._watchdog = cluster, config, shards, watchdog
        self._sender = Sender(cluster, timeout_s=0)

    async def forward(self, records: Records) -> None:
        """Returns once every envelope is in Kafka."""
        with self._watchdog.watching("ingest"):
            if records.topic == self._cluster.topic("experiments"):
                parsed = parse_definitions(records)
            else:
                parsed = parse_records(records, self._config.sources_of(records.topic))
            await asyncio.to_thread(self._send, list(make_envelopes(records, parsed, self._shards)))

    def _send(self, envelopes: list[tuple[int, bytes]]) -> None:
        for shard, envelope in envelopes:
            self._sender.send(self._cluster.topic("shards"), envelope, partition=shard)
        self._sender.finish()
