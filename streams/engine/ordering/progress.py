"""How far a shard has each source partition, which cuts that completes, and what has gone missing."""

from itertools import zip_longest

from msgspec import Struct, field

from streams.engine.log import Cut, Envelope, Watermarks
from streams.engine.ordering.clock import Clock, Moment
from streams.model.records import Source
from streams.model.time import LONG_AGO, SECOND

MOST_PENDING_CUTS = 64
_LAG_WORTH_NAMING = 10 * SECOND


class Loss(Struct):
    """The offsets [start, end) will never come."""

    start: int
    end: int
    reason: str


class Partition(Struct):
    first: int
    received: int
    """The shard has every offset below this."""
    received_at_last_cut: int | None = None
    """None until a cut has named the partition."""
    loss: Loss | None = None


class PendingCut(Struct):
    moment: Moment
    highs: dict[str, list[int]]

    def high(self, source: Source) -> int:
        topic, partition = source
        highs = self.highs.get(topic, ())
        return highs[partition] if partition < len(highs) else 0


class Progress(Struct):
    partitions: dict[Source, Partition] = {}
    topic_ids: dict[str, str] = {}
    highs: dict[str, list[int]] = {}
    pending: list[PendingCut] = []
    clock: Clock = field(default_factory=Clock)
    unreadable: list[str] = []
    horizon: int = LONG_AGO
    """Before this record timestamp, some partition had already lost its records when it was first read."""
    as_of: int | None = None
    """The wall time of the last complete cut."""

    def receive(self, envelope: Envelope) -> int:
        """Note an envelope, and give the first of its offsets that is not a repeat."""
        source = envelope.topic, envelope.partition
        partition = self.partitions.setdefault(source, Partition(envelope.start, envelope.start))
        fresh_from = partition.received
        if envelope.start > fresh_from:
            _lose(partition, source, fresh_from, envelope.start)
        partition.received = max(fresh_from, envelope.end)
        return fresh_from

    def note(self, cut: Cut) -> list[Source]:
        """Note a cut, and give the partitions whose offsets have started over."""
        self.unreadable = cut.unreadable
        if cut.unreadable:
            return []
        for topic in self.highs.keys() - cut.topics.keys():
            self._stop_waiting_for(topic)
        started_over = [source for topic in cut.topics for source in self._note_topic(topic, cut)]
        # In a long stall the newest cut stands for all that are dropped: as if they had never been made.
        del self.pending[MOST_PENDING_CUTS - 1 :]
        self.pending.append(PendingCut(self.clock.place(cut), dict(self.highs)))
        return started_over

    def lacking(self, cut: PendingCut) -> list[Source]:
        return [
            (topic, index)
            for topic, highs in cut.highs.items()
            for index, high in enumerate(highs)
            if self.partitions[topic, index].received < high
        ]

    @property
    def has_losses(self) -> bool:
        return any(partition.loss for partition in self.partitions.values())

    def complete(self) -> str | None:
        """Drop the oldest cut, which lacks nothing. If it covers lost records, say how they were lost."""
        cut, reason = self.pending.pop(0), None
        self.as_of = cut.moment.wall
        for source, partition in self.partitions.items():
            if partition.loss and cut.high(source) > partition.loss.start:
                reason = partition.loss.reason
                if cut.high(source) >= partition.loss.end:
                    partition.loss = None
        return reason

    def waiting_for(self) -> list[str]:
        """The partitions that are holding decisions up."""
        lagging = []
        if self.pending and self.clock.now - self.pending[0].moment.answered >= _LAG_WORTH_NAMING:
            lagging = [f"{topic}/{index}" for topic, index in self.lacking(self.pending[0])]
        return sorted({*self.unreadable, *lagging})

    def _note_topic(self, topic: str, cut: Cut) -> list[Source]:
        marks, started_over = cut.topics[topic], []
        if cause := self._went_backwards(topic, marks, follows_last=cut.maker == self.clock.maker):
            # Old and new offsets cannot be told apart, so skip to the end. The loss holds the runs anyway.
            self._stop_waiting_for(topic)
            started_over = [source for source in self.partitions if source[0] == topic]
            for source in started_over:
                del self.partitions[source]
            for index, high in enumerate(marks.highs):
                self.partitions[topic, index] = Partition(high, high, high, Loss(-1, -1, f"topic {topic} {cause}"))
        self.topic_ids[topic] = marks.topic_id

        for index, low in enumerate(marks.lows):
            partition = self.partitions.setdefault((topic, index), Partition(low, low))
            if partition.received_at_last_cut is None:
                if low and marks.whole_since is not None:
                    self.horizon = max(self.horizon, marks.whole_since)
                if partition.first > low:
                    _lose(partition, (topic, index), low, partition.first)
            partition.received_at_last_cut = partition.received
        # A cut that was long on its way must not undo a newer one.
        self.highs[topic] = [max(pair) for pair in zip_longest(self.highs.get(topic, ()), marks.highs, fillvalue=0)]
        return started_over

    def _went_backwards(self, topic: str, marks: Watermarks, follows_last: bool) -> str | None:
        if self.topic_ids.get(topic, marks.topic_id) != marks.topic_id:
            return "was recreated"
        # A cut made after the last one was in the log cannot end before what the shard had by then.
        for index, high in enumerate(marks.highs) if follows_last else ():
            partition = self.partitions.get((topic, index))
            if partition and high < (partition.received_at_last_cut or 0):
                return "lost its newest records"
        return None

    def _stop_waiting_for(self, topic: str) -> None:
        for highs in (self.highs, *(pending.highs for pending in self.pending)):
            highs.pop(topic, None)


def _lose(partition: Partition, source: Source, start: int, end: int) -> None:
    start = min(start, partition.loss.start) if partition.loss else start
    reason = f"offsets {max(start, 0)} to {end - 1} of {source[0]}/{source[1]} expired before they were read"
    partition.loss = Loss(start, end, reason)
