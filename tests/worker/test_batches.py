"""Shapes of a fetch that a broker cannot be made to give on demand. The ordinary ones are in test_sources.py."""

import mmap
import struct
from functools import cache
from itertools import pairwise

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c

from streams.errors import Failure
from streams.model.records import RECORD_BYTES
from streams.worker import batches, faust_patches  # noqa: F401 (it gives aiokafka the limited codecs)
from streams.worker.batches import Fetched

TRANSACTIONAL, CONTROL = 0x10, 0x20


def record_batch(offsets, *, last=None, flags=0, producer=-1, size=1, codec=0):
    """With a `last` offset beyond its records, it is as compaction leaves one."""
    base = offsets[0] if offsets else last
    builder = DefaultRecordBatchBuilder(2, codec, False, producer, 0, 0, 1 << 30)
    for offset in offsets:
        builder.append(offset - base, offset, b"%d" % offset, b"v" * size, [("h", b"%d" % offset)])
    raw = bytearray(builder.build())
    struct.pack_into(">q", raw, 0, base)
    struct.pack_into(">hi", raw, 21, flags | codec, (offsets[-1] if last is None else last) - base)
    struct.pack_into(">I", raw, 17, calc_crc32c(bytes(raw[21:])))
    return bytes(raw)


def fetch(start, *raw, aborted=()):
    return Fetched("t", 0, start, iter(MemoryRecords(b"".join(raw)).next_batch, None), aborted)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (4088, 1), (4089, 1), (20_000, 1), (100, 500_000)])
@pytest.mark.parametrize(("stride", "trailing"), [(1, 0), (3, 5)])
def test_slices_are_bounded_and_cover_the_range_from_the_position_on(count, size, stride, trailing):
    offsets = range(10 - stride, 10 + count * stride, stride)
    fetched = fetch(10, record_batch(offsets, last=offsets[-1] + trailing, size=size))
    slices = list(fetched.slices())
    assert (slices[0].start, slices[-1].end) == (10, fetched.end) == (10, offsets[-1] + trailing + 1)
    assert all(one.end == following.start for one, following in pairwise(slices))
    assert [offset for each in slices for offset in each.offsets] == list(offsets[1:])
    for each in slices:
        assert len(each.values) < 5000 and sum(map(len, each.values)) < 2 << 20
        assert all(each.start <= offset < each.end for offset in each.offsets)
        assert list(each.stamps) == [int(key) for key in each.keys] == list(each.offsets)
        assert [int(each.headers[row][0][1]) for row in range(len(each.values))] == list(each.offsets)


@pytest.mark.parametrize("codec", [1, 3, 4], ids=["gzip", "lz4", "zstd"])
def test_a_batch_that_would_expand_past_the_limit_is_too_large_and_its_neighbours_are_read(codec, monkeypatch):
    monkeypatch.setattr(batches, "_room", cache(lambda: mmap.mmap(-1, 1 << 20)))
    sizes = {(0, 1): 400_000, (2, 3): 600_000, (4,): 100}
    fetched = fetch(0, *(record_batch(offsets, size=size, codec=codec) for offsets, size in sizes.items()))
    found = [pair for each in fetched.slices() for pair in zip(each.offsets, map(len, each.values), strict=True)]
    assert found == [(0, 400_000), (1, 400_000), (2, RECORD_BYTES + 1), (3, RECORD_BYTES + 1), (4, 100)]


def test_a_marker_that_compaction_has_emptied_still_ends_its_transaction():
    fetched = fetch(
        0,
        record_batch([0, 1], flags=TRANSACTIONAL, producer=7),
        record_batch([], last=2, flags=TRANSACTIONAL | CONTROL, producer=7),
        record_batch([3], flags=TRANSACTIONAL, producer=7),
        record_batch([], last=4, flags=TRANSACTIONAL | CONTROL, producer=7),
        aborted=[(7, 0)],
    )
    assert [(each.start, each.end, list(each.offsets)) for each in fetched.slices()] == [(0, 5, [3])]


def test_a_fetch_of_nothing_gives_one_empty_slice():
    assert [(each.start, each.end, each.values) for each in fetch(8).slices()] == [(8, 8, [])]


def test_a_damaged_record_batch_is_refused():
    with pytest.raises(Failure, match="wrong checksum"):
        fetch(0, record_batch([0])[:-1] + b"?")
