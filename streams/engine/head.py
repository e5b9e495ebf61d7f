"""The one row that every commit writes: where a shard is in its log and in its sources, in each version of its form."""

import msgspec
from msgspec import Struct, field

from streams.engine.ordering.clock import Clock, Moment
from streams.engine.ordering.progress import PendingCut, Progress
from streams.engine.ordering.topics import Partition, Topic
from streams.engine.reports import Tallies
from streams.errors import NewerFormat
from streams.model.records import SourcePartition

STATE_VERSION = 2


class _Versioned(Struct):
    """Every version is a map with this key, so that a release can refuse what it cannot read."""

    version: int = STATE_VERSION


class Head(_Versioned):
    position: int = 0
    next_slot: int = 0
    progress: Progress = field(default_factory=Progress)
    tallies: Tallies = {}


def read_head(row: bytes | None) -> Head:
    if row is None:
        return Head()
    version = msgspec.msgpack.decode(row, type=_Versioned).version
    if version > STATE_VERSION:
        raise NewerFormat("the stored state", version, STATE_VERSION)
    if version == 1:
        old = msgspec.msgpack.decode(row, type=_Head1)
        return Head(STATE_VERSION, old.position, old.next_slot, _upgraded(old.progress), old.tallies)
    return msgspec.msgpack.decode(row, type=Head)


class _Loss1(Struct):
    start: int
    end: int
    reason: str


class _Partition1(Struct):
    first: int
    received: int
    received_at_last_cut: int | None
    loss: _Loss1 | None


class _PendingCut1(Struct):
    moment: Moment
    highs: dict[str, list[int]]


class _Progress1(Struct):
    partitions: dict[SourcePartition, _Partition1]
    topic_ids: dict[str, str]
    highs: dict[str, list[int]]
    pending: list[_PendingCut1]
    clock: dict[str, int | None]
    unreadable: list[str]
    horizon: int
    as_of: int | None


class _Head1(Struct):
    position: int
    next_slot: int
    progress: _Progress1
    tallies: Tallies


def _upgraded(old: _Progress1) -> Progress:
    topics: dict[str, Topic] = {}
    for (name, index), stored in old.partitions.items():
        topic = topics.setdefault(name, Topic(highs=old.highs.get(name, []), topic_id=old.topic_ids.get(name)))
        partition = topic.partitions[index] = Partition(stored.received, stored.received_at_last_cut)
        if partition.floor is None:
            partition.first = stored.first
        if stored.loss and stored.loss.start < 0:  # the topic had started over
            topic.flaw = "was recreated or lost its newest records"
        elif stored.loss:
            partition.lose(stored.loss.start, stored.loss.end)
    return Progress(
        topics=topics,
        pending=[PendingCut(cut.moment, cut.highs) for cut in old.pending],
        clock=Clock(old.clock["now"] or 0, old.clock["maker"], old.clock["offset"]),
        horizon=old.horizon,
        as_of=old.as_of,
        unreadable=old.unreadable,
    )
