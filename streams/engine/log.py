"""The entries of a shard's log: envelopes of events, and cuts.

They are stored as arrays, so a new field goes last and has a default.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from msgspec import Struct

from streams.model.arrays import Hashes, Ints, Structs
from streams.model.packing import count_rows, unpack


class Reason(IntEnum):
    """Why a unit got its arm, as far as an exposure says."""

    UNSTATED = 0
    SPLIT = 1
    TARGETED = 2
    """By a rule. Some flag systems say that of their splits too."""
    NOT_RANDOMISED = 3


class Subject(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """What an event is about, as its record spells it. Only the run can tell whether it needs an arm."""

    experiment: str | None
    """None for an event that is to be joined: it goes to every shard, and counts wherever its unit is enrolled."""
    arm: str | None
    metric: str | None = None
    exposure: bool = False
    reason: Reason = Reason.UNSTATED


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
    """No longer written, but a stored envelope may have one: see `migrations`."""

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


class Envelope(Struct, frozen=True, array_like=True, omit_defaults=True, tag=0):
    """All that one shard gets from the offsets [start, end) of one source partition. It may be nothing."""

    topic: str
    partition: int
    start: int
    end: int
    labels: list[Label] = []
    packed: bytes = b""
    is_home: bool = True
    """Of all the shards that get these offsets' joined events, only this one tallies or rejects them."""
    held_up_by: str | None = None
    """What the reader of the partition is waiting for, until its next envelope."""
    fields: dict[str, list[str]] = {}
    """For each field that may be a segment or a signature, the distinct values that the items have."""
    packed_values: bytes = b""
    packed_aliases: bytes = b""

    @property
    def items(self) -> Structs:
        """In offset order."""
        return unpack(self.packed, ITEM)

    @property
    def values(self) -> Ints:
        """A row for each item and a column for each of `fields`: the index of its value, or -1. Packed as `<i4`."""
        shape = count_rows(self.packed, ITEM), len(self.fields)
        return np.frombuffer(self.packed_values, "<i4").reshape(shape).astype(np.int64)

    @property
    def aliases(self) -> Hashes:
        """For each item, the hash of another id of its unit, or 0. Empty if none has one."""
        return np.frombuffer(self.packed_aliases, "<u8")


class Watermarks(Struct, frozen=True, array_like=True, omit_defaults=True):
    """One topic at one moment, with a list entry for each partition."""

    topic_id: str
    lows: list[int]
    highs: list[int]
    whole_since: int | None = None
    """If retention has trimmed any partition: the record timestamp from which none is trimmed."""
    fingerprint: int = 0
    """Of how the workers read the topic's records. 0 matches any."""


class Cut(Struct, frozen=True, array_like=True, omit_defaults=True, tag=1):
    """How far every source partition reached, at some moment between `asked` and `answered`.

    Those two are on the monotonic clock of `maker`, who must not ask again until this cut is in the log.
    With `unreadable`, `disagreement` or `is_handover` this is no cut, only a notice that says why there is none.
    """

    maker: int
    asked: int
    answered: int
    wall: int
    topics: dict[str, Watermarks]
    unreadable: list[str] = []
    grace_us: int = 0
    """How long to wait after an outage."""
    grace_left_us: int = 0
    """What remains of that after an outage that the maker saw, and the shard may not have."""
    confirmed: bool = False
    """Whether fresh clients got these watermarks from the current leaders, so that a lower one can be believed."""
    disagreement: str | None = None
    """What the workers do not read alike."""
    is_handover: bool = False
    """A partition has a new leader, which its producers may not have found yet."""


class BriefCut(Struct, frozen=True, array_like=True, tag=2):
    """A cut that is like its maker's last whole one, but for these. Most are, and this is a third of the size."""

    maker: int
    asked: int
    answered: int
    wall: int
    highs: list[list[int]]
    """Of the same topics, in the order of their names."""


Entry = Envelope | Cut | BriefCut
