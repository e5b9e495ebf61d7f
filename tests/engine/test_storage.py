import numpy as np

from streams.engine.events import EVENT, in_time_order
from streams.engine.ordering import pages
from streams.engine.storage.rows import MemoryStore, Rows
from streams.engine.storage.seen import Seen


def test_seen_agrees_with_a_set_keeps_rows_small_and_forgets_all():
    rng, store, known = np.random.default_rng(0), MemoryStore(), set()
    rows, pool = Rows(store), rng.integers(0, 2**64, 150_000, np.uint64)
    for size in [1, 600, 5, 90_000, 40, 90_000, 3000]:
        hashes = rng.choice(pool, size)
        expected = [value in known or bool(known.add(value)) for value in hashes.tolist()]
        assert Seen(rows, b"s").repeats(hashes).tolist() == expected
        store.write(rows.take_changes())
    assert max(map(len, store.rows.values())) < 70_000
    Seen(rows, b"s").forget()
    store.write(rows.take_changes())
    assert not store.rows


def test_pages_pop_in_order_in_bounded_pieces_and_never_split_a_tie(monkeypatch):
    monkeypatch.setattr(pages, "PAGE_EVENTS", 10)
    rng, queue = np.random.default_rng(0), pages.Pages(Rows(MemoryStore()), b"p")
    events = np.zeros(5000, EVENT)
    events["slot"], events["time"] = rng.integers(0, 4, 5000), rng.integers(0, 600, 5000)
    for part in np.split(events, 50):
        queue.push(in_time_order(part))
    pieces = []
    while queue:
        pieces.append(queue.pop(100)[["slot", "time"]].tolist())
    assert [key for piece in pieces for key in piece] == sorted(events[["slot", "time"]].tolist())
    assert max(map(len, pieces)) < 200
    assert len({key for piece in pieces for key in piece}) == sum(len(set(piece)) for piece in pieces)


def test_a_row_made_and_deleted_between_commits_never_reaches_the_store():
    rows = Rows(MemoryStore())
    rows.create(b"brief", b"1")
    rows.create(b"kept", b"2")
    rows.delete(b"brief")
    assert rows.take_changes() == {b"kept": b"2"}
    rows.delete(b"kept")
    rows.create(b"kept", b"3")
    rows.delete(b"kept")
    assert rows.take_changes() == {b"kept": None}
