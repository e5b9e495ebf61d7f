"""The quick ways to pack, sort and search, against the plain ones."""

import numpy as np
import pytest

from streams.engine.events import EVENT
from streams.engine.log import ITEM
from streams.model.arrays import distinct, grouping_order, places_in
from streams.model.packing import count_rows, pack, unpack

ENTRY = np.dtype([("key", "<u8"), ("owner", "<u4"), ("value", "u1")])
EVENT_BYTES_IN_VERSION_2 = 40


def table_of(row_type, count, varying_bytes):
    rng = np.random.default_rng([count, varying_bytes])
    rows = np.tile(rng.integers(0, 256, row_type.itemsize, np.uint8), (count, 1))
    rows[:, rng.permutation(row_type.itemsize)[:varying_bytes]] = rng.integers(0, 256, (count, varying_bytes))
    return rows.view(row_type).ravel()


@pytest.mark.parametrize("row_type", [EVENT, ITEM, ENTRY], ids=["event", "item", "entry"])
def test_a_table_comes_back_from_its_bytes_which_are_never_more_than_its_rows(row_type):
    for count in range(140):
        for varying_bytes in range(row_type.itemsize + 1):
            table = table_of(row_type, count, varying_bytes)
            packed = pack(table)
            assert unpack(packed, row_type).tobytes() == table.tobytes()
            assert count_rows(packed, row_type) == count and len(packed) <= table.nbytes
            assert not count or len(packed) != count * EVENT_BYTES_IN_VERSION_2


def test_only_the_bytes_that_vary_take_room():
    table = table_of(EVENT, 4000, varying_bytes=20)
    assert 20 * 4000 < len(pack(table)) < 20 * 4000 + 100
    assert unpack(pack(table[::2]), EVENT).tobytes() == table[::2].tobytes()


def test_the_packed_form_is_that_of_format_version_3():
    table = np.array([(0x0700 + row, 5, row % 2) for row in range(32)], ENTRY)
    stored = bytes.fromhex("20000000 0007000000000000 05000000 00 8008") + bytes(range(32)) + b"\0\1" * 16
    assert pack(table) == stored and unpack(stored, ENTRY).tolist() == table.tolist()


def numbers(kind, count):
    rng = np.random.default_rng(count)
    hashes = rng.integers(0, 2**64, count, np.uint64)
    return {
        "few": rng.integers(-3, 4, count),
        "times": rng.choice([-1, 0, 1_800_000_000_000_000], count) + rng.integers(0, 1000, count),
        "extremes": rng.choice([-(2**63), -1, 0, 2**63 - 1], count),
        "hashes": hashes,
        "one hash with many owners": rng.choice(hashes[:9], count) + rng.integers(0, 500, count, np.uint64),
    }[kind]


KINDS = pytest.mark.parametrize("kind", ["few", "times", "extremes", "hashes", "one hash with many owners"])


@KINDS
@pytest.mark.parametrize("count", [10, 4096, 20_001])
def test_the_grouping_order_is_the_stable_one(kind, count):
    labels = numbers(kind, count)
    assert np.array_equal(grouping_order(labels), labels.argsort(kind="stable"))


@KINDS
@pytest.mark.parametrize("count", [0, 10, 20_001])
def test_distinct_labels_are_those_of_a_plain_sort(kind, count):
    labels = numbers(kind, max(count, 10))[:count]
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    assert [each.tolist() for each in distinct(labels)] == [firsts.tolist(), places.tolist()]


@KINDS
@pytest.mark.parametrize("known", [0, 1, 64, 5000, 25_000])
def test_places_are_those_of_a_plain_search(kind, known):
    both = numbers(kind, 30_000)
    table, asked = np.sort(both[:known]), np.sort(both[known // 2 :])
    for part in asked, asked[:4100], asked[-4100:]:
        assert np.array_equal(places_in(table, part), table.searchsorted(part))
