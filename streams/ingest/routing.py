"""Items to one envelope for each shard, and a shard's log entries to and from bytes.

An entry is one byte of format version, then a MessagePack array that begins with its kind.
Its items are rows of `log.ITEM`, as `model.packing` packs them.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from streams.engine.log import ITEM, Declared, Entry, Envelope, Label, Subject, Unusable
from streams.errors import NewerFormat
from streams.ingest.columns import ABSENT, Parsed
from streams.ingest.labels import subject_in
from streams.model import limits
from streams.model.arrays import Ints, group_starts
from streams.model.packing import pack
from streams.model.records import Records

ENTRY_VERSION = 3
MOST_BYTES = 900_000
_NOWHERE, _EVERYWHERE = -1, -2  # in place of a shard
_MOST_RECORD_BYTES = MOST_BYTES - 10_000  # the rest is for the topic's name, and for the label of an echo
_MOST_ITEM_BYTES = 2000  # with a label of its own
_MOST_VALUE_BYTES = limits.VALUE_BYTES + limits.NAME_BYTES + 20  # with its code, and its field's name
_TOO_LARGE = Unusable("too_many_events", "the record's events are too large together")

_decode = msgspec.msgpack.Decoder(Entry).decode
_decode_any_version = msgspec.msgpack.Decoder(list[Any]).decode


def encode_entry(entry: Entry) -> bytes:
    return bytes([ENTRY_VERSION]) + msgspec.msgpack.encode(entry)


def decode_entry(value: bytes | None) -> Entry | None:
    """None for a record that armwatch did not write."""
    if not value:
        return None
    version, body = value[0], memoryview(value)[1:]
    try:
        if 1 <= version <= ENTRY_VERSION:
            entry: Entry = _decode(body)
            return entry
        # Text and Protobuf can begin with such a byte too, but do not go on as an entry of any version does.
        if ENTRY_VERSION < version < 32 and len(fields := _decode_any_version(body)) > 4 and type(fields[0]) is int:
            raise NewerFormat("an entry in the shards topic", version, ENTRY_VERSION)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    return None


@lru_cache(maxsize=65_536)
def shard_of(experiment: str, shards: int) -> int:
    """Part of the stored format: a run's state is where this puts it."""
    return xxh3_64_intdigest(experiment.encode()) % shards


def make_envelopes(records: Records, parsed: Parsed, shards: int) -> Iterator[tuple[int, bytes]]:
    """Every shard gets the whole range of offsets, in one envelope or in consecutive pieces."""
    parsed = _deliverable(parsed)
    home = records.partition % shards
    places = {_NOWHERE: home, _EVERYWHERE: shards}
    by_label = [places.get(place := _destination(label, shards), place) for label in parsed.labels]
    destinations = np.array(by_label, np.uint16)[parsed.items["label"]]
    ends = np.bincount(destinations, minlength=shards + 1).cumsum().tolist()
    order = destinations.argsort(kind="stable")
    *own, joined = (order[start:end] for start, end in pairwise([0, *ends]))
    for shard, rows in enumerate(own):
        if len(joined):
            rows = np.sort(np.concatenate([rows, joined]), kind="stable")
        empty = Envelope(records.topic, records.partition, records.start, records.end, is_home=shard == home)
        for piece in _pieces(empty, parsed, rows):
            yield shard, piece


def whole_envelope(records: Records, parsed: Parsed) -> Envelope:
    """For a single shard in this process, where size is no matter. It holds what a worker's envelopes would."""
    return _filled(Envelope(*records[:4]), _deliverable(parsed).take(np.arange(len(parsed.items))))


def _destination(label: Label, shards: int) -> int:
    about = label.subject if isinstance(label, Unusable) else label
    if not isinstance(about, Subject | Declared):
        return _NOWHERE
    return _EVERYWHERE if about.experiment is None else shard_of(about.experiment, shards)


def _filled(empty: Envelope, parsed: Parsed) -> Envelope:
    codes = [coded.codes for coded in parsed.fields.values()]
    return replace(
        empty,
        labels=parsed.labels,
        packed=pack(parsed.items),
        fields={name: coded.texts for name, coded in parsed.fields.items()},
        packed_values=np.array(codes, "<i4").T.tobytes() if codes else b"",
        packed_aliases=parsed.aliases.astype("<u8", copy=False).tobytes(),
    )


def _pieces(empty: Envelope, parsed: Parsed, rows: Ints) -> Iterator[bytes]:
    if not len(rows):
        yield encode_entry(empty)
        return
    offsets = parsed.items["offset"]
    first = offsets.item(rows.item(0))
    is_one_record = first == offsets.item(rows.item(-1))
    if is_one_record or len(rows) * ITEM.itemsize <= MOST_BYTES:
        piece = encode_entry(_filled(empty, parsed.take(rows)))
        if is_one_record or len(piece) <= MOST_BYTES:
            yield piece
            return
    middle = max(offsets.item(rows[len(rows) // 2]), first + 1)
    split = offsets[rows].searchsorted(middle)
    yield from _pieces(replace(empty, end=middle), parsed, rows[:split])
    yield from _pieces(replace(empty, start=middle), parsed, rows[split:])


def _deliverable(parsed: Parsed) -> Parsed:
    """An envelope cannot end within a record, so each record must fit in one. It must also have at most one reject."""
    offsets = parsed.items["offset"]
    starts = group_starts(offsets)
    if len(starts) == len(offsets):
        return parsed
    sizes = np.diff(starts, append=len(offsets))
    is_crowded = sizes * (_MOST_ITEM_BYTES + len(parsed.fields) * _MOST_VALUE_BYTES) > _MOST_RECORD_BYTES
    for start, size in zip(starts[is_crowded].tolist(), sizes[is_crowded].tolist(), strict=True):
        parsed = _with_record_cut_down(parsed, np.arange(start, start + size))
    return _one_reject_each(parsed)


def _with_record_cut_down(parsed: Parsed, rows: Ints) -> Parsed:
    """Its events lose their fields, the one with most values first. If that is not enough, they are all rejected."""
    own = parsed.take(rows)
    fields = dict(parsed.fields)
    kept = sorted(own.fields, key=lambda name: (len(own.fields[name].texts), name))
    while not (fits := _size(own._replace(fields={name: own.fields[name] for name in kept})) <= _MOST_RECORD_BYTES):
        if not kept:
            break
        name = kept.pop()
        fields[name] = fields[name]._replace(codes=_with(fields[name].codes, rows, ABSENT))
    if fits:
        return parsed._replace(fields=fields)
    # The limits on a record's events and on their kinds are such that these fit.
    rejects = [replace(_TOO_LARGE, subject=subject_in(label)) for label in own.labels]
    codes = {reject: len(parsed.labels) + index for index, reject in enumerate(dict.fromkeys(rejects))}
    items = parsed.items.copy()
    items["label"][rows] = np.array([codes[reject] for reject in rejects])[own.items["label"]]
    aliases = _with(parsed.aliases, rows, 0) if len(parsed.aliases) else parsed.aliases
    return Parsed([*parsed.labels, *codes], items, fields, aliases)


def _size(parsed: Parsed) -> int:
    return len(encode_entry(_filled(Envelope("", 0, 0, 0), parsed)))


def _with(column: NDArray[Any], rows: Ints, value: int) -> NDArray[Any]:
    changed = column.copy()
    changed[rows] = value
    return changed


def _one_reject_each(parsed: Parsed) -> Parsed:
    """A record with several events may be at fault in each of them. All but the first become echoes."""
    unusable = {index: label for index, label in enumerate(parsed.labels) if type(label) is Unusable}
    if not unusable:
        return parsed
    rejected = np.isin(parsed.items["label"], list(unusable)).nonzero()[0]
    offsets = parsed.items["offset"][rejected]
    echoes = rejected[1:][offsets[1:] == offsets[:-1]]
    if not len(echoes):
        return parsed
    items = parsed.items.copy()
    items["label"][echoes] = len(parsed.labels) + np.searchsorted(list(unusable), items["label"][echoes])
    labels = [*parsed.labels, *(replace(label, is_echo=True) for label in unusable.values())]
    return parsed._replace(labels=labels, items=items)
