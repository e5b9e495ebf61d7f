"""One run's estimates, for its charts. They are read when asked for, and only the last few runs are remembered."""

import threading
import time
from collections import defaultdict
from contextlib import closing
from functools import lru_cache

import orjson

from streams.kafka.cluster import Cluster
from streams.kafka.reading import Stalled, read_ranges
from streams.kafka.watermarks import Unreadable, high_watermark
from streams.output.figures import Json

_READ_FOR_S = 2
_GROWTH = 1.015  # a little under the engine's own sampling, so that only `estimates = "all"` is thinned


class History:
    def __init__(self, cluster: Cluster, experiment: str, run: int, shard: int) -> None:
        self._cluster, self._key, self._run = cluster, experiment.encode(), run
        self._source = cluster.topic("estimates"), shard
        self._position = 0
        self._series: dict[tuple[str, str | None], list[Json]] = defaultdict(list)
        self._lock = threading.Lock()

    def read_on(self) -> Json:
        """A long topic takes several calls: `complete` says whether the end was reached."""
        with self._lock:
            try:
                complete = self._advance(time.monotonic() + _READ_FOR_S)
            except (Stalled, Unreadable):
                complete = False
            return {"complete": complete, "estimates": [point for points in self._series.values() for point in points]}

    def _advance(self, deadline: float) -> bool:
        end = high_watermark(self._cluster, *self._source)
        with closing(read_ranges(self._cluster, {self._source: (self._position, end)}, _READ_FOR_S)) as batches:
            for records in batches:
                self._position = records.end
                for key, value in zip(records.keys, records.values, strict=True):
                    if key == self._key and value:
                        self._add(orjson.loads(value))
                if time.monotonic() > deadline:
                    break
        return self._position >= end

    def _add(self, estimate: Json) -> None:
        if estimate["run"] == self._run:
            points = self._series[estimate["arm"], estimate["metric"]]
            if not points or sum(estimate["counts"].values()) >= _GROWTH * sum(points[-1]["counts"].values()):
                points.append(estimate)


history_of = lru_cache(maxsize=32)(History)
