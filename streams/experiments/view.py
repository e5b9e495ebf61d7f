"""All that the output topics say about each experiment: its status, kept fresh by heartbeats, its stops and actions.

One thread may update a view while another reads it.
"""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import orjson

from streams.kafka.cluster import Cluster
from streams.kafka.reading import Stalled, read_topics
from streams.model.definitions import BadDefinition, Definition, decode_definition
from streams.model.time import MINUTE, parse_duration, parse_time
from streams.output.figures import Json

STALE_AFTER = 2 * MINUTE
KINDS = ("experiments", "decisions", "actions", "status", "heartbeats")


class StatusView:
    def __init__(self) -> None:
        self.definitions: dict[str, Definition] = {}
        self.decisions: dict[str, Json] = {}
        self._statuses: dict[bytes, bytes] = {}  # most are replaced before anyone asks, so they are parsed only then
        self._heartbeats: dict[int, Json] = {}
        self._outcomes: dict[str, dict[bytes, Json]] = {}
        self._decisions_of: dict[str, list[Json]] = {}

    @classmethod
    def read(cls, cluster: Cluster) -> "StatusView":
        view = cls()
        try:
            # Heartbeats are measured first, so that none can vouch for a status that is not read.
            for records in read_topics(cluster, [cluster.topic(kind) for kind in reversed(KINDS)], patience_s=2):
                view.update(records.topic.rpartition(".")[2], zip(records.keys, records.values, strict=True))
        except Stalled as stall:
            # A worker died in a transaction. What lies before it is the latest that is known.
            if any(topic == cluster.topic("status") for topic, _ in stall.sources):
                view._heartbeats.clear()
        return view

    def update(self, kind: str, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        for key, value in dict(records).items() if kind != "decisions" else records:
            if kind == "experiments":
                with suppress(BadDefinition):
                    definition = decode_definition(value)
                    self.definitions[definition.experiment] = definition
            elif kind == "status" and key and value:
                self._statuses[key] = value
            elif kind == "status" and key:
                self._statuses.pop(key, None)
            elif value and (message := _ours(value)):
                self._add(kind, key or b"", message)

    def heartbeats(self) -> list[Json]:
        return list(self._heartbeats.values())

    def outcomes(self) -> list[Json]:
        return [outcome for by_key in list(self._outcomes.values()) for outcome in list(by_key.values())]

    def tallies(self) -> dict[str, Counter[str]]:
        """What all shards have `ignored` and `rejected` outside any run, by reason."""
        beats = self.heartbeats()
        return {group: sum((Counter(beat[group]) for beat in beats), Counter()) for group in ("ignored", "rejected")}

    def statuses(self, now: int) -> dict[str, Json]:
        found = (_ours(value) for _, value in sorted(self._statuses.copy().items()))
        return {status["experiment"]: self._completed(status, now) for status in found if status}

    def status(self, experiment: str, now: int) -> Json | None:
        status = self._stored_status(experiment)
        return status and self._completed(status, now)

    def is_current(self, experiment: str, run: int) -> bool:
        """A restart or an end counts from the moment that it is written, even with no worker up to apply it."""
        stored, status = self.definitions.get(experiment), self._stored_status(experiment)
        if stored and (stored.ended or stored.run > run):
            return False
        return status is None or status["run"] < run or (status["run"] == run and status["state"] != "ended")

    def _add(self, kind: str, key: bytes, message: Json) -> None:
        if kind == "heartbeats":
            self._heartbeats[message["shard"]] = message
        elif kind == "actions":
            self._outcomes.setdefault(message["experiment"], {})[key] = message
        elif message["id"] not in self.decisions:
            self.decisions[message["id"]] = message
            self._decisions_of.setdefault(message["experiment"], []).append(message)

    def _stored_status(self, experiment: str) -> Json | None:
        return _ours(self._statuses.get(experiment.encode(errors="replace"), b""))

    def _completed(self, status: Json, now: int) -> Json:
        name, run, lateness = status["experiment"], status["run"], status["settings"]["lateness"]
        status["decisions"] = [each for each in self._decisions_of.get(name, ()) if each["run"] == run]
        status["actions"] = [each for each in list(self._outcomes.get(name, {}).values()) if each["run"] == run]
        if status["state"] == "ended":
            return status | {"stale": False}
        if heartbeat := self._heartbeats.get(status["shard"]):
            vouched = heartbeat["as_of_by_lateness"].get(lateness, heartbeat["as_of"])
            status["as_of"] = max(filter(None, [status["as_of"], vouched]), default=None)
            if heartbeat["waiting_for"]:
                status["warnings"].append(f"decisions are waiting for {', '.join(heartbeat['waiting_for'][:10])}")
        limit = STALE_AFTER + 2 * parse_duration(lateness)
        return status | {"stale": status["as_of"] is None or now - parse_time(status["as_of"]) > limit}


def _ours(value: bytes) -> Json | None:
    """A stray record on one of these topics must not take down whoever reads it."""
    try:
        message = orjson.loads(value)
    except ValueError:
        return None
    return message if isinstance(message, dict) and "schema" in message else None
