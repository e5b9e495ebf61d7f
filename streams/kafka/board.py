"""The latest status of every experiment, kept fresh by its shard's heartbeat."""

from collections import Counter
from collections.abc import Iterable

import orjson

from streams.engine.units import MINUTE
from streams.formats.figures import Json
from streams.formats.times import parse_duration, parse_time
from streams.kafka.cluster import Cluster
from streams.kafka.reading import Stalled, read_whole

STALE_AFTER = 2 * MINUTE
KINDS = ("heartbeats", "status")
"""In this order: a heartbeat vouches only for statuses that are at least as new as it is."""


class Board:
    def __init__(self) -> None:
        self._latest: dict[str, dict[bytes, bytes]] = {kind: {} for kind in KINDS}

    @classmethod
    def read(cls, cluster: Cluster) -> "Board":
        board = cls()
        for kind in KINDS:
            try:
                for records in read_whole(cluster, cluster.topic(kind), patience_s=2):
                    board.update(kind, zip(records.keys, records.values, strict=True))
            except Stalled:
                # A worker died in a transaction. What lies before it is the latest that is known.
                if kind == "status":
                    board._latest["heartbeats"].clear()
        return board

    def update(self, kind: str, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        latest = self._latest[kind]
        for key, value in records:
            if key and value:
                latest[key] = value
            elif key:
                latest.pop(key, None)

    def heartbeats(self) -> list[Json]:
        return [orjson.loads(value) for value in list(self._latest["heartbeats"].values())]

    def tallies(self) -> dict[str, Counter[str]]:
        """What all shards have `ignored` and `rejected` outside any run, by reason."""
        beats = self.heartbeats()
        return {group: sum((Counter(beat[group]) for beat in beats), Counter()) for group in ("ignored", "rejected")}

    def statuses(self, now: int) -> dict[str, Json]:
        heartbeats = {heartbeat["shard"]: heartbeat for heartbeat in self.heartbeats()}
        found = (orjson.loads(value) for _, value in sorted(self._latest["status"].copy().items()))
        return {status["experiment"]: _freshened(status, heartbeats.get(status["shard"]), now) for status in found}


def _freshened(status: Json, heartbeat: Json | None, now: int) -> Json:
    if status["state"] == "ended":
        return status | {"stale": False}
    lateness = status["settings"]["lateness"]
    if heartbeat:
        vouched = heartbeat["as_of_by_lateness"].get(lateness, heartbeat["as_of"])
        status["as_of"] = max(filter(None, [status["as_of"], vouched]), default=None)
        if heartbeat["waiting_for"]:
            status["warnings"].append(f"decisions are waiting for {', '.join(heartbeat['waiting_for'][:10])}")
    stale = status["as_of"] is None or now - parse_time(status["as_of"]) > STALE_AFTER + 2 * parse_duration(lateness)
    return status | {"stale": stale}
