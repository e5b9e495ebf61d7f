"""The timer that keeps the beat, and appends cuts to the logs of this worker's shards."""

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
from streams.worker.outages import OUTAGE_S, AwakeClock, OutageWatch, monotonic_us
from streams.worker.pace import DOZING_CUT_US, Beat, Demand
from streams.worker.watchdog import Watchdog

log = logging.getLogger(__name__)

_MOST_BRIEF_CUTS = 7  # in a row: a shard passes over brief cuts until it has a whole one of the same maker
_EXPLAIN_EVERY_S = 15.0


class _Sent(NamedTuple):
    """The last that one shard was sent."""

    cut: Cut
    whole: Cut
    brief_cuts: int = 0
    """Since that."""


class CutTimer:
    """`demands` gives those of each shard that is owned now. Set `disagreement` before a shard is among them.

    `on_beat` is called from the timer's thread, and is told whether any shard is about to get a cut.
    """

    def __init__(
        self,
        cluster: Cluster,
        shards: int,
        fingerprints: Mapping[str, int],
        demands: Callable[[], Mapping[int, Demand]],
        on_beat: Callable[[bool], None],
        watchdog: Watchdog,
    ) -> None:
        self._cluster = cluster
        self._shards = shards
        self._fingerprints = fingerprints
        self._demands = demands
        self._on_beat = on_beat
        self._watchdog = watchdog
        self._clock = AwakeClock()
        reader = WatermarkReader(cluster.fresh(), [*fingerprints, cluster.topic("experiments")])
        self._outages = OutageWatch(reader, self._clock, cluster.connection.grace_us)
        self._sender = Sender(cluster, timeout_s=0)
        self._maker = _new_maker()
        self._sent: dict[int, _Sent] = {}
        self._is_hurried = threading.Event()
        self.disagreement: str | None = None

    def hurry(self) -> None:
        """Call when shards have changed hands, so that the next beat comes at once."""
        self._is_hurried.set()

    def run(self, stopping: threading.Event) -> None:
        beat = Beat()
        due_s = last_s = time.monotonic()
        while True:
            self._is_hurried.wait(max(due_s - time.monotonic(), 0))
            self._is_hurried.clear()
            if stopping.is_set():
                return
            asked_s = time.monotonic()
            demands = self._demands()
            cut = self._make_cut(confirm=any(demand.confirmation for demand in demands.values()))
            due_s = beat.next_after(asked_s, time.monotonic(), is_alone=len(demands) == self._shards)
            if cut and demands.keys() - self._sent.keys():
                beat, due_s = Beat(), asked_s  # a shard's waits begin only with a new maker's second cut
            records = self._records(cut, demands) if cut else []
            self._on_beat(bool(records))
            self._deliver(records)
            if cut and not cut.unreadable:
                self._watchdog.tick(time.monotonic() - last_s)
            last_s = time.monotonic()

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

    def _records(self, cut: Cut, demands: Mapping[int, Demand]) -> list[Outgoing]:
        self._sent = {shard: sent for shard, sent in self._sent.items() if shard in demands}
        whole, brief = encode_entry(cut), encode_entry(_brief(cut))
        records = []
        for shard, demand in demands.items():
            last = self._sent.get(shard)
            if last and not _is_wanted(cut, last, demand):
                continue
            if last and _may_be_brief(cut, last):
                self._sent[shard] = _Sent(cut, last.whole, last.brief_cuts + 1)
                records.append(Outgoing(self._cluster.topic("shards"), brief, partition=shard))
            else:
                self._sent[shard] = _Sent(cut, cut)
                records.append(Outgoing(self._cluster.topic("shards"), whole, partition=shard))
        return records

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


def _is_wanted(cut: Cut, last: _Sent, demand: Demand) -> bool:
    """Dozing shards get theirs all at the same beat, so that the envelopes that were held for them go together."""
    if _outline(cut) != _outline(last.whole) or cut.asked // DOZING_CUT_US != last.cut.asked // DOZING_CUT_US:
        return True
    return bool(cut.topics) and (demand.cuts or cut.wall >= demand.cut_at)


def _may_be_brief(cut: Cut, last: _Sent) -> bool:
    return not cut.confirmed and last.brief_cuts < _MOST_BRIEF_CUTS and _outline(cut) == _outline(last.whole)


def _outline(cut: Cut) -> object:
    """All that a brief cut cannot say."""
    shapes = {topic: (marks.topic_id, marks.lows) for topic, marks in cut.topics.items()}
    grace_ends = cut.grace_left_us and cut.answered + cut.grace_left_us
    return shapes, cut.unreadable, cut.disagreement, cut.is_handover, grace_ends
