"""The table on a real Faust app and a real RocksDB. It needs no broker, since rows come only from applied batches."""

import asyncio

import faust
import pytest

from streams.model.time import SECOND
from streams.worker.database import Bookmark
from streams.worker.table import ChangelogRecord, TablePartition, declare_table

NOW = 1_800_000_000 * SECOND
HOUR = 3600 * SECOND
END = Bookmark("changelog-id", 10, NOW)


@pytest.fixture
def table(tmp_path):
    async def make():
        made = declare_table(faust.App("test", datadir=tmp_path, web_enabled=False), "test.changelog", shards=2)
        assert len(made) == 0
        return made

    made = asyncio.run(make())
    yield made
    made.reset_state()


def opened(table, shard, *rows, at=NOW):
    partition = TablePartition(table, shard)
    partition.open(END)
    partition.apply(ChangelogRecord(key, value, offset, at // 1000) for offset, (key, value) in enumerate(rows))
    return partition


def test_applied_rows_are_read_through_the_table_and_each_shard_sees_only_its_own(table):
    first = opened(table, 0, (b"ra", b"1"), (b"rb", b"2"), (b"s", b"3"), (b"ra", None))
    second = opened(table, 1, (b"rb", b"other"))
    assert dict(table) == {(0, b"rb"): b"2", (0, b"s"): b"3", (1, b"rb"): b"other"}
    assert (first.get(b"ra"), first.get(b"rb"), list(first.keys(b"r"))) == (None, b"2", [b"rb"])
    assert (table.persisted_offset(first.changelog), table.persisted_offset(second.changelog)) == (3, 0)


def test_a_write_that_is_not_from_the_changelog_is_refused(table):
    opened(table, 0, (b"r", b"1"))
    with pytest.raises(TypeError, match="apply_changelog_batch"):
        table[0, b"r"] = b"2"
    with pytest.raises(TypeError, match="apply_changelog_batch"):
        del table[0, b"r"]
    assert dict(table) == {(0, b"r"): b"1"}


def test_a_partition_is_in_the_folder_that_release_1_used(table, tmp_path):
    opened(table, 1)
    assert (tmp_path / "v1/tables/state-1.db/CURRENT").exists()


@pytest.mark.parametrize(
    ("changelog_end", "kept"),
    [
        (END, True),
        (Bookmark("changelog-id", 10, NOW + 11 * HOUR), True),
        (Bookmark("changelog-id", 10, NOW + 13 * HOUR), False),
        (Bookmark("changelog-id", 1, NOW), False),
        (Bookmark("recreated", 10, NOW), False),
    ],
)
def test_a_local_copy_is_kept_only_if_it_can_catch_up(table, changelog_end, kept):
    partition = opened(table, 0, (b"a", b"1"), (b"b", b"2"))
    partition.close()
    assert (partition.open(changelog_end), partition.get(b"a")) == ((2, b"1") if kept else (0, None))


def test_a_second_opening_is_refused_and_harms_nothing(table):
    partition = opened(table, 0, (b"a", b"1"))
    with pytest.raises(RuntimeError, match="open already"):
        TablePartition(table, 0).open(END)
    assert partition.get(b"a") == b"1"
