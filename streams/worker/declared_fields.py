"""The segments and signatures that declared experiments name, so that ingest takes them from each record.

Every worker needs them, and the group gives the definitions' partition to one. So each follows that topic itself.
"""

import math
import threading
from contextlib import closing, suppress

from streams.errors import NewerFormat
from streams.kafka.cluster import Cluster
from streams.kafka.tail import Tail
from streams.kafka.watermarks import Unreadable, high_watermark
from streams.model.definitions import BadDefinition, decode_definition


class DeclaredFields:
    def __init__(self, cluster: Cluster) -> None:
        self.names: tuple[str, ...] = ()
        self.is_known = threading.Event()
        """Set once the topic has been read to its end."""
        self._cluster = cluster
        self._by_experiment: dict[str, tuple[str, ...]] = {}

    def follow(self, stopping: threading.Event) -> None:
        source = self._cluster.topic("experiments"), 0
        end = math.inf
        with suppress(Unreadable):  # the tail finds the end too, but only after a fetch has waited its whole time
            end = high_watermark(self._cluster, *source)
        with closing(Tail(self._cluster, {source: 0}, {"fetch.wait.max.ms": 1000})) as tail:
            while not stopping.is_set():
                if tail.readable_ends or tail.positions[source] >= end:
                    self.is_known.set()
                for records in tail.read(0.1):
                    for value in records.values:
                        self._note(value)
                    self.names = tuple(sorted({name for names in self._by_experiment.values() for name in names}))

    def _note(self, value: bytes | None) -> None:
        with suppress(BadDefinition, NewerFormat):  # ingest reports those
            definition = decode_definition(value)
            has_own = not (definition.ended or definition.follows_config)
            self._by_experiment[definition.experiment] = definition.settings.fields if has_own else ()
