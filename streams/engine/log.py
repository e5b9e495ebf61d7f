"""The two kinds of entry in a shard's log: envelopes of events, and cuts."""

import numpy as np
from msgspec import Struct

from streams.model.arrays import Structs
from streams.model.settings import Definition


class Subject(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """What an event is about."""

    experiment: str
    arm: str
    metric: str | None = None
    exposure: bool = False


class Unusable(Struct, frozen=True, array_like=True, tag=1, gc=False):
    """A record to reject. `reason` is one of a fixed few; `detail` never quotes the payload."""

    reason: str
    detail: str


class Skipped(Struct, frozen=True, array_like=True, tag=2, gc=False):
    """A record that is only tallied."""

    reason: str


class Declared(Struct, frozen=True, array_like=True, tag=3):
    definition: Definition


Label = Subject | Unusable | Skipped | Declared

ITEM = np.dtype(
    [
        ("label", "<i8"),  # an index into the envelope's labels
        ("offset", "<i8"),  # of its record; one record may hold several events
        ("stamp", "<i8"),  # the record's timestamp
        ("time", "<i8"),
        ("id", "<u8"),  # a hash, or 0 if absent
        ("unit", "<u8"),  # likewise
    ]
)


class Envelope(Struct, frozen=True, array_like=True, tag=0):
    """All that one shard gets from the offsets [start, end) of one source partition. It may be nothing."""

    topic: str
    partition: int
    start: int
    end: int
    labels: list[Label] = []
    packed: bytes = b""

    @property
    def items(self) -> Structs:
        """In offset order."""
        return np.frombuffer(self.packed, ITEM)


class Watermarks(Struct, frozen=True, array_like=True):
    """One topic at one moment, with a list entry for each partition."""

    topic_id: str
    lows: list[int]
    highs: list[int]
    whole_since: int | None = None
    """If retention has trimmed any partition: the record timestamp from which none is trimmed."""


class Cut(Struct, frozen=True, array_like=True, tag=1):
    """How far every source partition reached, at some moment between `asked` and `answered`.

    Those two are on the monotonic clock of `maker`, who must not ask again until this cut is in the log.
    If any partition could not be reached it is named in `unreadable`, and this is no cut, only a notice.
    """

    maker: int
    asked: int
    answered: int
    wall: int
    topics: dict[str, Watermarks]
    unreadable: list[str] = []


Entry = Envelope | Cut
