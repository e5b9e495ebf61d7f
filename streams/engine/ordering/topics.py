"""What a shard knows of one source topic: how far it has each partition, and what has gone missing."""

from itertools import zip_longest

from msgspec import Struct

from streams.engine.log import Envelope, Watermarks


class Partition(Struct, array_like=True, omit_defaults=True):
    received: int
    """The shard has every offset below this."""
    floor: int | None = None
    """Every offset below this was in Kafka by the last cut. None until a cut has named the partition."""
    lost: tuple[int, int] | None = None
    """The offsets [start, end) will never come."""
    first: int | None = None
    """Where its envelopes began, until a cut has told where the partition does."""

    def lose(self, start: int, end: int) -> None:
        if self.lost:
            start, end = min(start, self.lost[0]), max(end, self.lost[1])
        self.lost = start, end


class Topic(Struct, array_like=True, omit_defaults=True):
    partitions: dict[int, Partition] = {}
    highs: list[int] = []
    """Empty while cuts do not name the topic."""
    topic_id: str | None = None
    fingerprint: int = 0
    flaw: str | None = None
    """A loss of no particular offsets, in words that follow the topic's name."""
    unnamed_since: int | None = None
    held_up: dict[str, list[int]] = {}
    """What the readers of some partitions are waiting for."""

    def receive(self, envelope: Envelope) -> int:
        """Gives the first of its offsets that is not a repeat."""
        partition = self.partitions.setdefault(envelope.partition, Partition(envelope.start, first=envelope.start))
        fresh_from = partition.received
        if envelope.start > fresh_from:
            partition.lose(fresh_from, envelope.start)
        partition.received = max(fresh_from, envelope.end)
        if self.held_up or envelope.held_up_by:
            self._note_hold_up(envelope)
        return fresh_from

    def gone_back(self, highs: list[int]) -> list[int]:
        """The partitions that end before what the shard knew of by its last cut."""
        return [
            index
            for index, high in enumerate(highs)
            if (partition := self.partitions.get(index)) and high < (partition.floor or 0)
        ]

    def start_over(self, highs: list[int], flaw: str) -> None:
        """Old and new offsets cannot be told apart, so skip to the end. The flaw holds the runs anyway."""
        self.partitions = {index: Partition(high, high) for index, high in enumerate(highs)}
        self.highs = []
        self.flaw = flaw

    def name(self, marks: Watermarks) -> bool:
        """Note a whole cut's account of the topic. Says whether any partition that is new here had been trimmed."""
        self.topic_id = marks.topic_id
        self.fingerprint = marks.fingerprint or self.fingerprint
        self.unnamed_since = None
        trimmed = False
        for index, low in enumerate(marks.lows):
            partition = self.partitions.setdefault(index, Partition(low))
            if partition.floor is None:
                trimmed |= low > 0
                if partition.first is not None and partition.first > low:
                    partition.lose(low, partition.first)
                partition.first = None
        return trimmed

    def advance(self, highs: list[int]) -> None:
        # A cut that was long on its way must not undo a newer one.
        self.highs = [max(pair) for pair in zip_longest(self.highs, highs, fillvalue=0)]
        for index, high in enumerate(self.highs):
            partition = self.partitions[index]
            partition.floor = max(partition.received, high)

    def lacking(self, highs: list[int]) -> list[int]:
        return [index for index, high in enumerate(highs) if self.partitions[index].received < high]

    @property
    def has_losses(self) -> bool:
        return bool(self.flaw) or any(partition.lost for partition in self.partitions.values())

    def take_loss(self, name: str, highs: list[int]) -> str | None:
        """How records below `highs` were lost, if any were."""
        reason = self.flaw and f"topic {name} {self.flaw}"
        self.flaw = None
        for index, high in enumerate(highs):
            partition = self.partitions[index]
            if partition.lost and high > partition.lost[0]:
                start, end = partition.lost
                reason = f"offsets {start} to {end - 1} of {name}/{index} expired before they were read"
                if high >= end:
                    partition.lost = None
        return reason

    def _note_hold_up(self, envelope: Envelope) -> None:
        others = {what: sorted({*indexes} - {envelope.partition}) for what, indexes in self.held_up.items()}
        if envelope.held_up_by:
            others.setdefault(envelope.held_up_by, []).append(envelope.partition)
        self.held_up = {what: indexes for what, indexes in others.items() if indexes}
