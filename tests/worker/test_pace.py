"""The pace of a shard and of its envelopes, with a clock that the test moves."""

import asyncio
from itertools import pairwise

import numpy as np
import pytest

from streams.engine.log import ITEM, BriefCut, Envelope, Subject
from streams.engine.shard import Waits
from streams.experiments.dossier import STALE_AFTER_US
from streams.ingest.routing import decode_entry, encode_entry
from streams.model.time import NEVER, SECOND
from streams.worker.outbox import Outbox
from streams.worker.pace import DOZING_CUT_US, Beat, ShardPace

EXPOSURE, CRASH = Subject("x", "control", exposure=True), Subject(None, None)
IDLE = Waits(False, 0, False, 0, False, False, NEVER)
WAITING = IDLE._replace(has_work=True, lateness_us=2 * SECOND)


def envelope(label=None, start=0, items=1, apart_s=1):
    packed = np.zeros(items if label else 0, ITEM)
    packed["offset"] = start
    packed["stamp"] = (start + np.arange(len(packed))) * apart_s * SECOND
    return Envelope("events", 0, start, start + 1, [label] if label else [], packed.tobytes())


class Dozing:
    """A shard that knows of `EXPOSURE`, and has just committed."""

    def __init__(self):
        self.now_s = 1000.0
        self.pace = ShardPace(lambda: self.now_s)
        self.fold(envelope(EXPOSURE), waits=IDLE)
        self.pace.note_commit(statuses=1)
        assert self.pace.is_dozing

    def fold(self, *entries, waits=WAITING, after_s=0):
        self.now_s += after_s
        for entry in entries:
            self.pace.note(entry)
        self.pace.note_waits(waits)
        return self.pace.demand.cuts


@pytest.mark.parametrize(
    ("entry", "waits", "wakes"),
    [
        (envelope(), WAITING, False),
        (envelope(EXPOSURE), WAITING, False),
        (envelope(EXPOSURE, items=20), WAITING, False),
        (envelope(EXPOSURE, items=10, apart_s=0), WAITING, True),
        (envelope(EXPOSURE, items=60), WAITING, True),
        (envelope(Subject("new", "control", exposure=True)), WAITING, True),
        (envelope(CRASH), WAITING, True),
        (envelope(), WAITING._replace(is_paused=True), True),
        (envelope(), WAITING._replace(lag_us=5 * SECOND), True),
    ],
)
def test_only_news_wakes_a_shard(entry, waits, wakes):
    shard = Dozing()
    assert shard.fold(entry, waits=waits) == wakes
    assert (shard.pace.commit_due_s <= shard.now_s + 5) == wakes


def test_every_event_keeps_the_shard_prompt_for_two_latenesses_of_cuts_however_long_those_take():
    shard, slow = Dozing(), WAITING._replace(lateness_us=60 * SECOND)
    two_seconds = [BriefCut(0, 0, 0, 0, [])] * 4
    for _ in range(2):
        assert shard.fold(envelope(CRASH), waits=slow)
        assert shard.fold(*two_seconds * 60, envelope(EXPOSURE), waits=slow, after_s=1000)
        assert not shard.fold(*two_seconds * 3, envelope(EXPOSURE), waits=slow)
        assert shard.pace.commit_due_s <= shard.now_s


def test_a_change_that_time_alone_brings_is_committed_at_once():
    shard = Dozing()
    shard.fold(waits=IDLE._replace(next_sweep=500))
    shard.fold(BriefCut(0, 0, 0, 499, []), waits=IDLE._replace(next_sweep=500))
    assert (shard.pace.demand.cut_at, shard.pace.commit_due_s > shard.now_s) == (500, True)
    shard.fold(BriefCut(0, 0, 0, 500, []), waits=IDLE)
    assert shard.pace.commit_due_s <= shard.now_s


def test_a_cut_from_another_maker_wakes_a_shard():
    shard = Dozing()
    assert not shard.fold(BriefCut(1, 0, 0, 0, []), BriefCut(1, 0, 0, 0, []))
    assert shard.fold(BriefCut(2, 0, 0, 0, []))


def test_a_dozing_shard_commits_well_before_its_runs_are_stale():
    shard = Dozing()
    behind_s = shard.pace.commit_due_s - shard.now_s + 3 * DOZING_CUT_US / SECOND
    assert behind_s + 30 <= STALE_AFTER_US / SECOND


def test_a_shard_with_many_statuses_commits_less_often():
    shard, pauses_s = Dozing(), []
    shard.fold(envelope(CRASH))
    for statuses in 1, 10, 1000:
        shard.pace.note_commit(statuses)
        pauses_s.append(shard.pace.commit_due_s - shard.now_s)
    assert pauses_s == [1, 4, 5]


@pytest.mark.parametrize(("is_alone", "beats"), [(False, 4), (True, 2)])
def test_a_beat_comes_just_the_default_lateness_after_each_answer_however_slow_kafka_is(is_alone, beats):
    beat, asked, answered = Beat(), [0.0], []
    for delay_s in np.random.default_rng(0).uniform(0, 0.3, 200):
        answered.append(asked[-1] + delay_s)
        asked.append(beat.next_after(asked[-1], answered[-1], is_alone=is_alone))
    assert all(2 - 1e-9 <= later - answer < 2.7 for answer, later in zip(answered, asked[beats:], strict=False))
    assert all(2 / beats < later - earlier < 2 / beats + 0.35 for earlier, later in pairwise(asked))


def through_an_outbox(script):
    """Shard 0 is this worker's and dozes, and shard 1 is another's. Gives each write, and the batches done by then."""

    async def run():
        writes, done, paces = [], [], {0: Dozing().pace}
        outbox = Outbox("shards", lambda records: writes.append((records, list(done))), lambda: paces)
        sending = asyncio.create_task(outbox.send())

        async def put(start, own, other=None):
            envelopes = [(0, envelope(own, start)), (1, envelope(other, start))]
            await outbox.put([(shard, encode_entry(each)) for shard, each in envelopes], lambda: done.append(start))

        async def until_written(count):
            while len(writes) < count or outbox._envelopes:
                await asyncio.sleep(0.005)

        batches = await script(put, until_written, paces)
        while len(done) < batches:
            await asyncio.sleep(0.005)
        sending.cancel()
        assert done == list(range(batches))
        return [([(each.partition, *span(each.value)) for each in records], then) for records, then in writes]

    return asyncio.run(asyncio.wait_for(run(), 30))


def span(value):
    entry = decode_entry(value)
    return entry.start, entry.end, len(entry.items)


def test_a_trickle_is_held_and_merged_for_its_own_shards_only_until_an_event_comes():
    async def script(put, until_written, _):
        for start, label in enumerate([None, EXPOSURE, None, None, EXPOSURE]):
            await put(start, label)
        await until_written(1)
        await put(5, CRASH, CRASH)
        return 6

    assert through_an_outbox(script) == [
        ([(1, start, start + 1, 0) for start in range(5)], []),
        ([(0, 0, 4, 1), (0, 4, 5, 1), (0, 5, 6, 1), (1, 5, 6, 1)], []),
    ]


def test_a_shard_that_has_left_gets_what_was_held_for_it_before_anything_newer():
    async def script(put, _, paces):
        await put(0, EXPOSURE)
        paces.clear()
        await put(1, None)
        return 2

    ((written, _),) = through_an_outbox(script)
    assert [each for each in written if each[0] == 0] == [(0, 0, 1, 1), (0, 1, 2, 0)]
