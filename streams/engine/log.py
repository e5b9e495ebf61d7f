"""The two kinds of entry in a shard's log: envelopes of events, and cuts."""

from typing import Any

import numpy as np
from msgspec import Struct

from streams.model.arrays import Structs


class Subject(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """What an event is about, as its record spells it. Only the run can tell whether it needs an arm."""

    experiment: str | None
    """None for an event that is to be joined: it goes to every shard, and counts wherever its unit is enrolled."""
    arm: str | None
    metric: str | None = None
    exposure: bool = False


class Unusable(Struct, frozen=True, array_like=True, tag=1, gc=False):
    """A record to reject. `reason` is one of a fixed few; `detail` never quotes the payload."""

    reason: str
    detail: str
    subject: Subject | None = None
    """As much as could be read. The item then goes where that subject's would, so that runs know what they miss."""
    is_echo: bool = False
    """Another event of a record that already has its one reject."""


class Skipped(Struct, frozen=True, array_like=True, tag=2, gc=False):
    """A record that is only tallied."""

    reason: str


class DeclaredInVersion1(Struct, frozen=True, array_like=True, tag=3):
    """No longer written."""

    definition: dict[str, Any]


class Declared(Struct, frozen=True, array_like=True, tag=4, gc=False):
    experiment: str
    record: bytes
    """A valid definition, as it is stored."""


Label = Subject | Unusable | Skipped | Declared | DeclaredInVersion1

UNDATED = -1
"""The time of an unusable item, if it has none that can be read."""

ITEM = np.dtype(
    [
        ("label", "<i8"),  # an index into the envelope's labels
        ("offset", "<i8"),  # of its record; one record may hold several events
        ("stamp", "<i8"),  # the record's timestamp, negative if it has none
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
    is_home: bool = True
    """Of all the shards that get these offsets' joined events, only this one tallies or rejects them."""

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
