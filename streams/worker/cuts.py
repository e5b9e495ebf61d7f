"""The timer that appends cuts to the logs of this worker's shards."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from streams import wallclock
from streams.engine.log import BriefCut, Cut
from streams.ingest.routing import encode_entry
from streams.kafka.cluster import Cluster
from streams.kafka.risks import replicas_out_of_sync
from streams.kafka.watermarks import Unreadable, WatermarkReader
from streams.kafka.writing import Outgoing, Sender
from streams.model.time import SECOND
from streams.worker.outages import OUTAGE_S, AwakeClock, OutageWatch, monotonic_us
from streams.worker.watchdog import Watchdog

log = logging.getLogger(__name__)

BEHIND_US = 2 * SECOND
"""Past this lag, quick cuts and commits hasten no decision, and take much of the time that catching up needs."""

_BUSY_S = 0.1
_IDLE_S = 0.4
_WHOLE_EVERY = 3 * SECOND  # a shard passes over brief cuts until it has a whole one of the same maker
_HEARTBEAT = 10 * SECOND
_EXPLAIN_EVERY_S = 15.0


class Demand(NamedTuple):
    """What a shard needs beyond hearing of new records."""

    cuts: bool
    """Something in it is waiting for time to pass."""
    confirmation: bool = False
    """It has seen a watermark go back."""
    lag_us: int = 0


class _Sent(NamedTuple):
    """The last that one shard was sent."""

    cut: Cut
    whole: Cut


class CutTimer:
    """`demands` gives those of each shard that is owned now. Set `disagreement` before a shard is among them."""

    def __init__(
        self,
        cluster: Cluster,
        fingerprints: Mapping[str, int],
        demands: Callable[[], Mapping[int, Demand]],
        watchdog: Watchdog,
    ) -> None:
        self._cluster = cluster
        self._fingerprints = fingerprints
        self._demands = demands
        self._watchdog = watchdog
        self._clock = AwakeClock()
        reader = WatermarkReader(cluster.fresh(), [*fingerprints, cluster.topic("experiments")])
        self._outages = OutageWatch(reader, self._clock, cluster.connection.grace_us)
        self._sender = Sender(cluster, timeout_s=0)
        self._maker = _new_maker()
        self._sent: dict[int, _Sent] = {}
        self.disagreement: str | None = None

    def run(self, stopping: threading.Event) -> None:
        pause_s = 0.0
        while not stopping.wait(pause_s):
            began = time.monotonic()
            demands = self._demands()
            cut = self._make_cut(confirm=any(demand.confirmation for demand in demands.values()))
            is_busy = self._append(cut, demands) if cut else True
            took_s = time.monotonic() - began
            if cut and not cut.unreadable:
                self._watchdog.tick(took_s + pause_s)
            pause_s = max((_BUSY_S if is_busy else _IDLE_S) - took_s, _BUSY_S / 4)

    def _make_cut(self, confirm: bool) -> Cut | None:
        asked = monotonic_us()
        survey = self._outages.survey(confirm)
        if survey is None:
            return None
        answered = monotonic_us()
        disagreement = self.disagreement
        topics = {
            topic: replace(marks, fingerprint=self._fingerprints.get(topic, 0))
            for topic, marks in survey.topics.items()
        }
        return Cut(
            self._maker,
            asked,
            answered,
            wall=int(wallclock.now()),
            topics={} if disagreement else topics,
            unreadable=survey.unreadable,
            grace_us=self._cluster.connection.grace_us,
            grace_left_us=max(self._outages.grace_ends_us - answered, 0),
            confirmed=survey.confirmed,
            disagreement=disagreement,
            is_handover=survey.is_handover,
        )

    def _append(self, cut: Cut, demands: Mapping[int, Demand]) -> bool:
        """Says whether the next cut should come soon."""
        self._sent = {shard: sent for shard, sent in self._sent.items() if shard in demands}
        whole, brief = encode_entry(cut), encode_entry(_brief(cut))
        wanted = [shard for shard, demand in demands.items() if _is_wanted(cut, self._sent.get(shard), demand)]
        records = []
        for shard in demands:
            last = self._sent.get(shard)
            if last and shard not in wanted and cut.asked - last.cut.asked < _HEARTBEAT:
                continue
            if last and _may_be_brief(cut, last.whole):
                self._sent[shard] = _Sent(cut, last.whole)
                records.append(Outgoing(self._cluster.topic("shards"), brief, partition=shard))
            else:
                self._sent[shard] = _Sent(cut, cut)
                records.append(Outgoing(self._cluster.topic("shards"), whole, partition=shard))
        self._deliver(records)
        return any(demands[shard].lag_us < BEHIND_US for shard in wanted)

    def _deliver(self, records: list[Outgoing]) -> None:
        began_s = self._clock.now_s
        explain_at_s = began_s + _EXPLAIN_EVERY_S

        def while_waiting() -> None:
            nonlocal explain_at_s
            if self._clock.now_s >= explain_at_s:
                self._explain_refusal()
                explain_at_s = self._clock.now_s + _EXPLAIN_EVERY_S

        with self._watchdog.watching("writing cuts"):
            if not self._sender.try_to_deliver(records, while_waiting):
                # Shards trust one maker's cuts to be in order, each in the log before the next was asked for.
                self._maker = _new_maker()
                self._sent = {}
        if self._clock.now_s - began_s >= OUTAGE_S:
            self._outages.note_outage("Kafka was slow to take a write")

    def _explain_refusal(self) -> None:
        with suppress(Unreadable):
            cause = replicas_out_of_sync(self._cluster)
            log.warning("Decisions are waiting: Kafka is not taking writes%s", f", and {cause}" if cause else "")
            self._watchdog.tick(_EXPLAIN_EVERY_S)


def _new_maker() -> int:
    return secrets.randbits(32)


def _brief(cut: Cut) -> BriefCut:
    highs = [cut.topics[topic].highs for topic in sorted(cut.topics)]
    return BriefCut(cut.maker, cut.asked, cut.answered, cut.wall, highs)


def _is_wanted(cut: Cut, last: _Sent | None, demand: Demand) -> bool:
    """Whether the cut would change anything in the shard."""
    if last is None or _outline(cut) != _outline(last.whole):
        return True
    return bool(cut.topics) and (demand.cuts or cut.topics != last.cut.topics)


def _may_be_brief(cut: Cut, whole: Cut) -> bool:
    return not cut.confirmed and cut.asked - whole.asked < _WHOLE_EVERY and _outline(cut) == _outline(whole)


def _outline(cut: Cut) -> object:
    """All that a brief cut cannot say."""
    shapes = {topic: (marks.topic_id, marks.lows) for topic, marks in cut.topics.items()}
    grace_ends = cut.grace_left_us and cut.answered + cut.grace_left_us
    return shapes, cut.unreadable, cut.disagreement, cut.is_handover, grace_ends
